"""Every way of bringing the same rows gives the same fit, or an error that says why not."""

import copy
import tracemalloc
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import vmfjax as vmf
from tests.helpers import KEY, close, planted, same_mixture, unit
from tests.third_party import Deferred
from vmfjax._rows.device import sparse

pd, pl, pa = Deferred("pandas"), Deferred("polars"), Deferred("pyarrow")

pytestmark = pytest.mark.usefixtures("light")

fit = partial(vmf.fit_mixture, KEY, n_components=3, init="random", max_iter=8, tol=0)


def untidy(x):
    """CSR with 64-bit indices, and duplicate, unsorted and explicit zero entries."""
    n, dim = x.shape
    matrix = sp.csr_array(
        (
            np.hstack([0.25 * x[:, ::-1], 0.75 * x]).ravel(),
            np.tile(np.r_[dim - 1 : -1 : -1, :dim], n),
            np.arange(n + 1) * 2 * dim,
        )
    )
    matrix.indices, matrix.indptr = np.int64(matrix.indices), np.int64(matrix.indptr)
    return matrix


def scales(x, power):
    return 10.0 ** (power * (np.arange(len(x)) % 3 - 1))[:, None]


FORMS = {
    "float64": np.float64,
    "list": np.ndarray.tolist,
    "frame": lambda x: pd.DataFrame(x),
    "nullable frame": lambda x: pd.DataFrame(x).astype("Float64"),
    "sparse frame": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
    "series of arrays": lambda x: pd.Series(list(x), index=np.arange(len(x))[::-1]),
    "series of lists": lambda x: pd.Series(x.tolist()),
    "frame of one column": lambda x: pd.DataFrame({"vector": list(x)}),
    "arrow-backed series": lambda x: pd.Series(
        x.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.float32()))
    ),
    "polars list": lambda x: pl.Series(x.tolist()),
    "polars array": lambda x: pl.Series(x),
    "polars frame of one list": lambda x: pl.DataFrame({"vector": x.tolist()}),
    "polars frame of one array": lambda x: pl.DataFrame({"vector": pl.Series(x)}),
    "arrow list": lambda x: pa.array(x.tolist()),
    "arrow chunks": lambda x: pa.chunked_array([x[:9].tolist(), x[9:].tolist()]),
    "arrow fixed list": lambda x: pa.FixedSizeListArray.from_arrays(x.ravel(), 6),
    "stream of a column": lambda x: vmf.stream(pd.Series(list(x))),
    "fortran": np.asfortranarray,
    "big-endian": lambda x: x.astype(">f4"),
    "jax": jnp.asarray,
    "1e30": lambda x: np.float32(x * scales(x, 30)),
    "1e200": lambda x: x * scales(x, 200),
    "sparse 1e200": lambda x: sp.csr_matrix(x * scales(x, 200)),
    "untidy": untidy,
    "bcoo": lambda x: BCOO.fromdense(x, nse=x.size),
    "batched bcoo": partial(BCOO.fromdense, n_batch=1),
    "bcsr": BCSR.fromdense,
} | {name: getattr(sp, f"{name}_array") for name in ("csc", "coo", "lil", "dok", "bsr")}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(x, form):
    same_mixture(fit(FORMS[form](x)).mixture, fit(x).mixture, 2e-5)


@pytest.mark.parametrize("narrow", [np.int8, np.int64, np.float16, jnp.bfloat16])
def test_narrow_dtypes(x, narrow):
    counts = np.round(100 * x)
    same_mixture(fit(counts.astype(narrow)).mixture, fit(counts).mixture, 1e-6)


def test_the_callers_arrays_are_untouched(x):
    matrix, huge, weight = untidy(x), x * scales(x, 200), np.arange(151.0)
    arrays = matrix.data, matrix.indices, matrix.indptr, huge, weight
    before = copy.deepcopy(arrays)
    fit(matrix), fit(huge, sample_weight=weight)
    for now, then in zip(
        (matrix.data, matrix.indices, matrix.indptr, huge, weight), before, strict=True
    ):
        close(now, then)


def test_sparse_under_jit(x):
    expected, compiled = fit(x).mixture, jax.jit(lambda x: fit(x).mixture)
    for rows in BCOO.from_scipy_sparse(untidy(x)), BCSR.fromdense(x):
        same_mixture(compiled(rows), expected, 2e-5)
    for matrix in sp.csr_array(x), BCOO.fromdense(x):
        same_mixture(jax.jit(lambda matrix=matrix: fit(matrix))().mixture, expected, 2e-5)


@pytest.mark.parametrize("form", [np.asarray, partial(vmf.stream, batch_size=1700)])
def test_rows_of_several_blocks_are_each_counted_once(dtype, form):
    rng = np.random.default_rng(0)
    labels = rng.integers(20, size=5000)
    x = dtype(3 * rng.normal(size=(20, 384))[labels] + rng.normal(size=(5000, 384)))
    sizes = np.bincount(labels)
    lengths = np.linalg.norm(np.eye(20)[labels].T @ unit(np.float64(x)), axis=1) / sizes
    mixture = vmf.fit_mixture(KEY, form(x), 20, init=labels).mixture
    close(mixture.statistics(form(x)).counts, sizes, 1e-5)
    close(np.linalg.norm(mixture.means, axis=1), lengths, 1e-5)
    kmeans = vmf.spherical_kmeans(KEY, form(x), 20, init=labels)
    close(kmeans.similarity, sizes @ lengths / 5000, 1e-5)


def test_packed_rows_of_several_blocks(monkeypatch, x, start):
    monkeypatch.setattr(sparse, "_BLOCK_ROWS", 40)
    packed = vmf.pack(sp.csr_array(x))
    assert packed.n_blocks == 4
    same_mixture(vmf.em_step(start, packed), vmf.em_step(start, x), 1e-6)


def test_sparse_rows_are_never_made_dense():
    n = 200_000  # 160 GB if dense.
    x = sp.eye_array(n, format="csr") + sp.csr_array(
        (np.ones(n), (np.arange(n), np.arange(n) % 2)), (n, n)
    )
    labels = vmf.spherical_kmeans(KEY, x, 2, init="kmeans++").labels
    close(labels != labels[0], np.arange(n) % 2)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "compiled"])
def test_float32_sums_stay_accurate(wrap):
    x = np.resize(np.float32([[0.6, 0.8], [0.28, -0.96], [0.8, 0.6]]), (3_000_000, 2))
    mixture = wrap(vmf.em_step)(
        vmf.Mixture([1.0], [[0.1, 0]]), x, sample_weight=np.full(len(x), 0.1)
    )
    close(mixture.means[0], x[:3].mean(axis=0), atol=3e-6)


@pytest.mark.parametrize("form", [np.array, jnp.asarray, sp.csr_array, BCOO.fromdense])
@pytest.mark.parametrize(
    "value, cause", [(0, "is all zero.*Drop"), (np.nan, "contains NaN"), (np.inf, "contains NaN")]
)
def test_bad_rows_are_named(x, form, value, cause):
    x = x.copy()
    x[[17, 90]] = 0
    x[[17, 90], 2] = value
    with pytest.raises(ValueError, match=f"Row 17 of x {cause}"):
        fit(form(x))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"x": np.arange(9.0)}, "cosine and sine"),
        ({"x": np.ones((9, 1))}, "cosine and sine"),
        ({"x": np.ones((0, 3))}, "at least one row"),
        ({"x": np.ones((4, 3, 2))}, r"shape \(rows, dim\)"),
        ({"x": [[1, 2], [3]]}, "rectangular"),
        ({"x": [["a", "b"]] * 3}, "real numbers"),
        ({"x": ["a text", "another"]}, "not text"),
        ({"x": lambda: pd.DataFrame({"text": ["a text", "another"]})}, "not text"),
        ({"x": {"rows": np.eye(3)}}, "holds records"),
        ({"x": [{"a": 1}, {"a": 2}]}, "holds records"),
        ({"init": None}, "init must be the name of a start"),
        ({"x": np.ones((4, 2), complex)}, "real numbers"),
        ({"x": np.ma.masked_equal(np.eye(3) + 1, 2)}, "Row 0 of x contains NaN"),
        ({"x": list(np.ma.masked_equal(np.eye(3) + 1, 2))}, "Row 0 of x contains NaN"),
        (
            {"x": lambda: pd.Series(list(np.ma.masked_equal(np.eye(3) + 1, 2)))},
            "Row 0 of x contains NaN",
        ),
        ({"concentration": 1e38}, "concentration=1e.38 .* overflow float32"),
        ({"n_components": 152}, r"more components \(152\) than rows \(151\)"),
        ({"n_components": 0}, "n_components must be at least 1"),
        ({"sample_weight": np.r_[1, -1, np.ones(149)]}, "row 1 has -1"),
        ({"sample_weight": np.r_[np.ones(150), np.nan]}, "row 150 has nan"),
        ({"sample_weight": np.zeros(151)}, "zero for every row"),
        ({"sample_weight": np.arange(151) < 2}, "than rows of positive sample_weight"),
        ({"sample_weight": np.ones(3)}, "each of the 151 rows"),
        ({"assignment": "fuzzy"}, "assignment must be one of"),
        ({"method": "bessel"}, "method must be one of"),
        ({"init": "best"}, "init must be one of"),
        ({"init": vmf.Mixture([1.0], [[0.1, 0]])}, "init has"),
        ({"x": lambda: pd.Series([[1, 2], [3, 4], [5]])}, r"row 2 has shape \(1,\)"),
        ({"x": lambda: pd.Series([None, [1, 2], [3, 4]])}, "Row 0 of x is missing"),
        ({"x": lambda: pl.Series([[1, 2], None, [3, 4]])}, "Row 1 of x is missing"),
        ({"x": lambda: pa.array([[1, 2], [3, 4], None])}, "Row 2 of x is missing"),
        ({"x": lambda: pa.array([[1, 2], [3, None], [1, 1]])}, "Row 1 of x contains NaN"),
        ({"init": np.zeros((3, 6))}, "center that is all zero"),
        ({"estimator": "map"}, "estimator must be one of"),
        ({"effort": -1}, "effort must be"),
        ({"tol": -1}, "tol"),
        ({"max_concentration": 0}, "max_concentration"),
        ({"concentration": [1, 2]}, "concentration must be one number"),
        ({"min_weight": 1}, "min_weight"),
    ],
)
def test_bad_arguments_are_named(x, options, message):
    options = {name: value() if callable(value) else value for name, value in options.items()}
    with pytest.raises(ValueError, match=message):
        fit(**{"x": x} | options)


@pytest.mark.parametrize("options", [{"init": "anneal"}, {"assignment": "hard"}])
def test_bad_traced_input_shows_in_the_result(x, options):
    compiled = jax.jit(
        lambda x, w: vmf.fit_mixture(KEY, x, 2, sample_weight=w, **{"init": "random"} | options)
    )
    rows, ones = jnp.asarray(x), jnp.ones(151)
    assert compiled(rows, ones).converged
    for bad in [
        (rows.at[4].set(0), ones),
        (rows.at[4, 1].set(np.nan), ones),
        (rows, ones.at[4].set(-1)),
        (rows, 0 * ones),
    ]:
        result = compiled(*bad)
        assert not result.converged and np.isnan(result.log_likelihood)
        assert np.isnan(result.mixture.means).all() and np.isnan(result.mixture.weights).all()


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_row_of_weight_zero_needs_no_direction(x, start, value):
    padded, weight = np.insert(x, [0, 70], value, axis=0), np.insert(np.ones(151), [0, 70], 0)
    expected = fit(x, init=start)
    for form in np.array, sp.csr_array, partial(vmf.stream, batch_size=50):
        result = fit(form(padded), init=start, sample_weight=weight)
        same_mixture(result.mixture, expected.mixture, 1e-5)
        close(result.log_evidence, expected.log_evidence, 1e-5)
    labels = vmf.spherical_kmeans(KEY, padded, 3, sample_weight=weight).labels
    assert adjusted_rand_score(labels[weight > 0], vmf.spherical_kmeans(KEY, x, 3).labels) == 1
    for rows in padded, BCOO.fromdense(padded, nse=padded.size):
        same_mixture(_step(start, rows, sample_weight=weight), vmf.em_step(start, x), 1e-5)


_step = jax.jit(vmf.em_step)


@pytest.mark.parametrize("kappa", [100, 1e8])
def test_long_rows_of_any_length_are_not_copied(kappa):
    x, labels, _ = planted(200, (15_000,) * 4, (kappa,) * 4)
    scaled = np.float32(x * scales(x, 2))
    tracemalloc.start()
    with threadpool_limits(1):  # Each thread has a block of its own to work on.
        mixture = vmf.fit_mixture(KEY, scaled, 4, init=labels, max_iter=2).mixture
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < scaled.nbytes / 2
    close(mixture.means, [x[labels == k].mean(axis=0) for k in range(4)], atol=2e-4)
    close(mixture.concentrations, kappa, 0.01)
    close(vmf.spherical_kmeans(KEY, scaled, 4).predict(x), vmf.spherical_kmeans(KEY, x, 4).labels)


COLUMNS = {
    "pandas": lambda rows: pd.Series(rows, np.arange(len(rows))[::-1] / 2),
    "pandas table": lambda rows: pd.DataFrame({"v": rows}),
    "polars": lambda x: pl.Series(x),
    "polars table": lambda rows: pl.DataFrame({"v": rows}),
    "polars arrays": lambda rows: pl.DataFrame({"v": rows}, {"v": pl.Array(pl.Float64, 6)}),
    "arrow": lambda x: pa.array(x),
    "arrow fixed": lambda rows: pa.array(rows, pa.list_(pa.float64(), 6)),
    "arrow chunks": lambda rows: pa.chunked_array([rows[:70], rows[70:]]),
    "arrow table": lambda rows: pa.table({"v": rows}),
    "list": list,
}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_a_column_of_vectors_is_streamed_in_batches(column, x, start):
    rows = vmf.stream(column(x.tolist()), batch_size=40)
    assert [len(batch) for batch in rows.source()] == [40, 40, 40, 31]
    close(start.log_prob(rows), start.log_prob(x), atol=1e-5)


def test_what_cannot_be_streamed_says_why(x, start):
    with pytest.raises(ValueError, match=r"starts at row 120: Row 31 of x is missing"):
        start.log_prob(vmf.stream(pa.array([*x.tolist(), None]), batch_size=40))
    for angles in pa.array(x[:, 0]), pd.DataFrame(x[:, :1]), x[:, 0]:
        with pytest.raises(ValueError, match="cosine and sine"):
            vmf.stream(angles)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        vmf.stream(SimpleNamespace(shape=(np.nan, 6)))


def test_records_get_a_short_message(start):
    record = {"text": "word " * 999, "embedding": [0.1] * 999}
    dataset = SimpleNamespace(column_names=list(record), shape=(9, 2))
    for records in record, [record] * 3, dataset:
        for use in start.log_prob, vmf.stream:
            with pytest.raises(ValueError, match=r"fields \['text', 'embedding'\]. Pass") as error:
                use(records)
            assert len(str(error.value)) < 200
