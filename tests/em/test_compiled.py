"""The one compiled program gives what the host gives, in every mode of JAX."""

import math
import re
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import Mesh, PartitionSpec
from sklearn.metrics import adjusted_rand_score

import vmfjax as vmf
from tests.compiling import xla_option
from tests.helpers import KEY, close, planted, same_mixture
from vmfjax._backend import control, placement
from vmfjax._rows.device import blocked, dense, sparse

pytestmark = pytest.mark.usefixtures("light")


def test_kmeans_with_many_clusters_on_samples_of_a_mesh():
    x = planted(33, (200,) * 65, (900,) * 65)[0]
    fit = partial(vmf.spherical_kmeans, KEY, n_clusters=65, effort=0)
    expected = fit(x)
    for ours in fit(vmf.shard(x)), jax.jit(fit)(vmf.shard(x)):
        assert adjusted_rand_score(ours.labels, expected.labels) > 0.95
        close(ours.similarity, expected.similarity, 0.005)


def test_a_masked_sample_of_sparse_rows_anneals_as_the_hosts_does(x64):
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(1500, 0.1), 6) * 0.2 + 0.8 / 1500
    x = scipy.sparse.csr_array(rng.multinomial(12, topics[np.arange(7000) % 6]))
    fit = partial(vmf.fit_mixture, KEY, n_components=6, tied=True, effort=0)
    close(jax.jit(fit)(vmf.pack(x)).log_likelihood, fit(x).log_likelihood, atol=1e-8)


def test_an_accelerators_sizes_give_the_same_results(monkeypatch, start):
    x = np.float32(planted(sizes=(400, 300, 301))[0])
    options = {
        "init": "random",
        "n_init": 2,
        "max_iter": 4,
        "tol": 0,
        "sample_weight": np.arange(1001) % 5,
    }

    def run(rows):
        return vmf.fit_mixture(KEY, rows, 3, **options).mixture, start.responsibilities(rows)

    expected = run(x)
    trips = []
    monkeypatch.setattr(control, "per_platform", lambda _, others: trips.append(1) or others())
    monkeypatch.setattr(placement, "CPU", None)
    monkeypatch.setattr(blocked, "TRIP_ENTRIES", 9000)
    monkeypatch.setattr(dense, "summed_at_once", lambda _: 150)
    monkeypatch.setattr(sparse, "_BLOCK_ROWS", 150)
    for rows in x, vmf.pack(scipy.sparse.csr_array(x)):
        trips.clear()
        mixture, shares = jax.jit(run)(rows)
        assert trips
        same_mixture(mixture, expected[0], 2e-5)
        close(shares, expected[1], atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators(platform, start):
    def lowered(f, shape):
        traced = jax.jit(f).trace(jax.ShapeDtypeStruct(shape, np.float32))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    def everything(x):
        fit = vmf.fit_mixture(KEY, x, 3, estimator="marginal")
        state = vmf.online_step(vmf.online_init(fit.mixture), x)
        return fit, state, vmf.spherical_kmeans(KEY, x, 3), start.log_prob(x), start.predict(x)

    def likelihood(x):
        return vmf.fit_mixture(KEY, x, 3, init=start).log_likelihood

    text = lowered(everything if platform == "cuda" else jax.grad(likelihood), (500, 6))
    assert "callback" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)

    def takes_all_at_once(n_rows):
        text = lowered(vmf.Mixture(np.ones(16), np.full((16, 3), 0.1)).log_prob, (n_rows, 3))
        results = re.findall(r"dot_general.*-> tensor<([\dx]+)xf32>", text)
        return max(math.prod(map(int, shape.split("x"))) for shape in results) >= 16 * n_rows

    assert takes_all_at_once(10**6) and not takes_all_at_once(10**8)


def test_nothing_as_long_as_the_rows_is_a_constant(start):
    def has_constant(f, shape):
        compiled = jax.jit(f).lower(jax.ShapeDtypeStruct(shape, np.float32)).compile()
        return re.search(rf"\[{shape[0]}\]\S* constant", compiled.as_text())

    assert has_constant(lambda x: x * np.float32([1, 5, 2]), (3,))
    assert not has_constant(partial(vmf.em_step, start), (50_000, 6))


def test_constant_centers_are_not_multiplied_while_compiling(x):
    fit = jax.jit(partial(vmf.spherical_kmeans, KEY, n_clusters=7, init=x[:7], max_iter=1))
    entry = fit.lower(x).compile().as_text().split("ENTRY")[1]
    assert re.search(r"f32\[7,7\]\S* (dot|fusion)", entry)


@pytest.mark.parametrize("method", ["log_prob", "pairwise_log_prob"])
def test_constant_rows_are_not_normalized_while_compiling(method):
    rows = np.random.default_rng(0).normal(size=(3000, 6))
    score = jax.jit(lambda eta: getattr(vmf.VonMisesFisher.from_natural(eta), method)(rows))
    assert re.search(r"\[3000\S* r?sqrt", score.lower(np.ones(6)).compile().as_text())


def test_a_batch_of_short_products_and_its_gradient_can_leave_a_branch(dtype):
    """XLA aborts if it merges a transpose into a batched product that no library kernel takes."""
    rng = np.random.default_rng(0)
    x, means, pulled = (dtype(rng.normal(size=(4, *s))) for s in ((20, 3), (2, 3), (20, 2)))
    product = jax.vmap(lambda x, columns: dense.DenseBlock(x).matmul(columns))

    @jax.jit
    def with_gradient(first, x, means):
        def branched(means):
            return jax.lax.cond(first, product, lambda x, c: product(x * x, c), x, means.mT)

        values, pull = jax.vjp(branched, means)
        return values, *pull(pulled)

    with xla_option("xla_cpu_experimental_ynn_fusion_type", ""):
        values, gradient = with_gradient(True, x, means)
    close(values, x @ means.mT, atol=50 * np.finfo(dtype).eps)
    close(gradient, pulled.mT @ x, atol=200 * np.finfo(dtype).eps)


def test_inside_the_callers_shard_map(start):
    x = np.float32(planted(sizes=(3000, 2000, 1000))[0])
    split = PartitionSpec("devices")

    fitted = partial(vmf.fit_mixture, KEY, n_components=3, concentration=np.array([40.0, 12, 25]))

    def own(x):
        fit = fitted(x).mixture
        return jax.tree.map(lambda a: a[None], (start.log_prob(x), vmf.em_step(start, x), fit))

    mesh = Mesh(np.array(jax.devices()), ("devices",))
    results = jax.jit(jax.shard_map(own, mesh=mesh, in_specs=split, out_specs=split))(x)
    for i, part in enumerate(np.split(x, 3)):
        scores, step, fit = jax.tree.map(lambda a, i=i: np.asarray(a)[i], results)
        close(scores, start.log_prob(part), atol=1e-5)
        same_mixture(step, vmf.em_step(start, part), 1e-5)
        close(fit.log_prob(part).mean(), fitted(part).log_likelihood, atol=1e-3)


def test_strict_promotion_and_a_transfer_guard(x, start):
    rows, weight, sharded = (
        jax.device_put(x),
        jax.device_put(np.float32(np.arange(151))),
        vmf.shard(x),
    )
    fit = partial(vmf.fit_mixture, KEY, n_components=3, sample_weight=weight)
    expected = fit(x)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        close(fit(x).bic, expected.bic)
        slope = jax.grad(lambda x: fit(x, init=start).log_likelihood)
        for f in fit, slope, partial(vmf.spherical_kmeans, KEY, n_clusters=3), start.log_prob:
            jax.eval_shape(f, x)
    with jax.transfer_guard("disallow"):
        result = fit(rows)
        labels = result.mixture.predict(rows), vmf.spherical_kmeans(KEY, rows, 3).labels
        steps = [vmf.em_step(start, r, sample_weight=weight) for r in (rows, sharded)]
        vmf.select_mixture(KEY, rows, [2, 3])
        rebuilt, bic = vmf.Mixture(result.mixture.weights, result.mixture.means), result.bic
    close(bic, expected.bic)
    same_mixture(rebuilt, expected.mixture, 1e-5)
    same_mixture(result.mixture, expected.mixture, 0)
    same_mixture(*steps, 1e-5)
    assert adjusted_rand_score(*labels) > 0.7


@pytest.mark.parametrize("fit", [vmf.fit_mixture, vmf.spherical_kmeans])
def test_the_host_returns_the_programs_dtypes(x64, x, fit):
    run = partial(fit, KEY, init="random")
    compiled = jax.eval_shape(lambda x: run(x, 3), x)
    for ours, expected in zip(*map(jax.tree.leaves, (run(x, 3), compiled)), strict=True):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype)


@pytest.mark.parametrize(
    "dim, counts",
    [(65, {"anneal": 2, "exchanges": 1, "cuts": 1, "EM": 1}), (3, {"population": 1, "EM": 0})],
)
def test_a_program_has_one_search_and_names_its_stages(dim, counts):
    fit = jax.jit(partial(vmf.fit_mixture, KEY, n_components=4))
    text = fit.lower(jax.ShapeDtypeStruct((20_000, dim), np.float32)).as_text(
        "hlo", debug_info=True
    )
    scopes = re.findall(r' while\(.*op_name="(?:[^"]*/)?([^"/]*)/while"', text)
    # These rows are searched on two samples. Annealing has two loops, and each other stage has one.
    counts = counts | {"AcceleratedEM": 1}
    assert {name: scopes.count(f"vmfjax.{name}") for name in counts} == counts
