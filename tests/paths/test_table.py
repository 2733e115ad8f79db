"""Every path of the engine, against the reference. `make test-accelerator` runs this file too."""

import pytest

from tests.paths.checks import Case, check, covering
from vmfjax._em import plan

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

# N, D and K, at their true sizes. They lie on both sides of the plan's thresholds, and of these:
#   D: 4 (sums by `bincount`), 8 and 16 (short rows), 64 (long rows)
#   K: 8 (few labels), 48 (the softmax's layout), 255 (the argmax's layout)
#   N: one block or several; one thread or two
SHAPES = [
    (90, 2, 1),
    (70_001, 4, 3),
    (2 * plan.POPULATION_ROWS + 1, 5, 2),
    (2500, 8, 8),
    (400, 9, 9),
    (1000, 16, plan.FEW_COMPONENTS),
    (700, plan.POPULATION_DIMENSIONS, 5),
    (1500, 17, 49),
    (1500, plan.FEW_DIMENSIONS, plan.FEW_COMPONENTS + 1),
    (2100, plan.FEW_DIMENSIONS + 1, plan.MANY_COMPONENTS + 1),
    (2100, 64, plan.MANY_COMPONENTS),
    (4 * plan.LEAST_ROWS + 1, plan.POPULATION_DIMENSIONS + 1, 4),
    (3001, 384, 9),
    (4500, 6, 257),
]
# A compiled case takes seconds, so these are fewer. Most have several blocks, on each device too.
COMPILED_SHAPES = [(4201, 3, 3), (301, 17, 9), (9001, 40, 4), (3301, 65, 3), (3301, 9, 9)]


def is_possible(case):
    """Long sparse rows cannot be centered, so their clusters cannot be tight."""
    return not (case["rows"] == "sparse" and case["spread"] == "tight" and case["shape"][1] > 64)


def cases(factors, shapes=None):
    """Every possible pair of values occurs. Any `shapes` are dealt in turn."""
    dealt = [{"shape": shape} for shape in shapes] if shapes else [{}]
    return [Case(**case) for case in covering(factors, is_possible, dealt)]


@pytest.mark.parametrize("case", cases({"place": PLACES} | FACTORS, COMPILED_SHAPES), ids=str)
def test_every_place(case, request):
    if case.place == "device":
        request.getfixturevalue("accelerator")
    check(case)


@pytest.mark.parametrize("case", cases({"shape": SHAPES} | FACTORS), ids=str)
def test_every_size(case):
    check(case)


@pytest.mark.parametrize("model", FACTORS["model"])
@pytest.mark.parametrize("dtype", FACTORS["dtype"])
def test_long_rows_that_are_scaled_where_they_lie(dtype, model):
    check(Case((3001, 384, 9), dtype=dtype, model=model, weights="shares", start="given"))


@pytest.mark.parametrize("dtype", FACTORS["dtype"])
def test_too_many_parameters_for_lbfgs(dtype):
    check(Case((200, plan.MOST_PARAMETERS // 4 + 1, 4), dtype=dtype, start="given"))
