"""Every path of the engine, against the reference. `make test-accelerator` runs this file too."""

import itertools

import pytest

from tests.paths.checks import Case, check

pytestmark = pytest.mark.usefixtures("light")

FACTORS = {
    "rows": ["dense", "columns", "sparse"],
    "dtype": ["float32", "float64"],
    "model": ["soft", "hard", "kmeans"],
    "weights": ["unweighted", "repeats", "shares"],
    "spread": ["broad", "tight"],
    "start": ["given", "default"],
}
# "device" is an accelerator's path for concrete rows. With no accelerator, the CPU stands in.
PLACES = ["host", "stream", "device", "mesh", "jit", "vmap", "jit mesh"]

# N, D and K, at their true sizes. Together they lie on both sides of these thresholds:
#   D: 4 (sums by `bincount`), 8 and 16 (short rows), 32 (few dimensions), 64 (long rows)
#   K: 8 (few labels), 48 (the softmax's layout), 64 (many clusters), 255 (the argmax's layout)
#   N: one block or several; one thread or two; a start on all the rows or on samples
SHAPES = [
    (90, 2, 1),
    (70_001, 4, 3),
    (9001, 5, 2),
    (2500, 8, 8),
    (400, 9, 9),
    (1500, 16, 48),
    (1500, 17, 49),
    (2100, 32, 65),
    (2100, 33, 65),
    (2100, 64, 64),
    (17_000, 65, 4),
    (3001, 384, 9),
    (4500, 6, 256),
]
# A compiled case takes seconds, so these are fewer. Most have several blocks, on each device too.
COMPILED_SHAPES = [(3301, 3, 3), (301, 17, 9), (9001, 40, 4), (3301, 65, 3), (3301, 9, 9)]


def is_possible(case):
    """Long sparse rows cannot be centered, so their clusters cannot be tight."""
    return not (case["rows"] == "sparse" and case["spread"] == "tight" and case["shape"][1] > 64)


def pairs(case, names):
    return set(itertools.combinations([(name, case[name]) for name in names], 2))


def covering(factors, shapes=None):
    """Few cases in which every possible pair of values occurs. Any `shapes` are dealt in turn."""
    cases = [dict(zip(factors, v, strict=True)) for v in itertools.product(*factors.values())]
    cases = [(case, pairs(case, factors)) for case in cases if shapes or is_possible(case)]
    missing, turn = set().union(*(own for _, own in cases)), itertools.cycle(shapes or [None])
    while missing:
        dealt = {"shape": next(turn)} if shapes else {}
        possible = ((case | dealt, own) for case, own in cases if is_possible(case | dealt))
        case, own = max(possible, key=lambda entry: len(entry[1] & missing))
        missing -= own
        yield Case(**case)


@pytest.mark.parametrize(
    "case", list(covering({"place": PLACES} | FACTORS, COMPILED_SHAPES)), ids=str
)
def test_every_place(case, request):
    if case.place == "device":
        request.getfixturevalue("accelerator")
    check(case)


@pytest.mark.parametrize("case", list(covering({"shape": SHAPES} | FACTORS)), ids=str)
def test_every_size(case):
    check(case)
