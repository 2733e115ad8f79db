"""The ways that large JAX programs run."""

import runpy

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import vmfjax as vmf
from tests.helpers import KEY, close, unit
from vmfjax import VonMisesFisher, _backend
from vmfjax._distribution import unroll
from vmfjax._distribution.parameters import Parameters
from vmfjax._distribution.sampling.uniform import threefry

pytestmark = pytest.mark.usefixtures("light")

ROWS = np.float32(np.random.default_rng(0).normal(size=(8, 4)) + 1)


def test_the_hash_is_jaxs():
    seed, a, b = np.random.default_rng(0).integers(2**32, size=(3, 2), dtype=np.uint32)
    close(np.concatenate(threefry(seed, a, b)), threefry_2x32(seed, np.concatenate([a, b])))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_vmap_gives_independent_draws_with_any_kind_of_key(x64, impl):
    def angle(key, kappa):
        x = VonMisesFisher([1.0, 0], kappa).sample(key)
        return jnp.arctan2(x[1], x[0])

    @jax.jit
    def angles(key, kappa):
        over_keys = jax.vmap(angle, (0, None))(jax.random.split(key, 4000), kappa[0])
        return over_keys, jax.vmap(angle, (None, 0))(key, kappa)

    over_keys, over_kappa = angles(jax.random.key(0, impl=impl), np.array([10.0, 0, 1, 1e8]))
    assert stats.kstest(over_keys, stats.vonmises(10).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(over_keys[1:], over_keys[:-1])[0, 1]) < 0.06
    assert np.isfinite(over_kappa).all() and abs(over_kappa[-1]) < 1e-3


def test_a_key_is_checked_and_counts_as_used():
    q = VonMisesFisher(np.ones(3), 2.0)
    close(q.sample(jax.random.PRNGKey(0)), q.sample(KEY))
    with pytest.raises(ValueError, match="single key"):
        q.sample(jax.random.split(KEY))
    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda key: q.sample(key) + q.sample(key))(jax.random.key(1))


def test_no_concentration_hangs_the_sampler():
    kappa = np.float32([-1e3, -1e30, -np.inf, np.nan, np.inf])
    m = np.tile(np.float32([0, 1, 0, 0]), (5, 1))
    x = VonMisesFisher.tree_unflatten(kappa.dtype, Parameters(m, kappa, 0 * m)).sample(KEY)
    assert np.isnan(x[1:4]).all()
    close(x[4], m[4], atol=1e-15)


def entry_points(v, key):
    q = VonMisesFisher.from_unconstrained(v)
    x, log_prob = q.sample_and_log_prob(key)
    p = VonMisesFisher.fit(x, estimator="marginal")
    cones = q.angle_cdf(1.0), q.angle_quantile(0.9)
    scores = q.log_prob(v), q.pairwise_log_prob(x), q.pairwise_kl(q), q.cross_entropy(p)
    return sum(a.sum() for a in (log_prob, *cones, *scores, q.covariance()))


def radial_functions(r):
    values = [f(r, 4) for f in (vmf.psi, vmf.dpsi, vmf.d2psi, vmf.phi, vmf.dphi, vmf.d2phi)]
    return sum(values).sum() + vmf.psi(r, 4, method="ode").sum()


@pytest.mark.parametrize(
    "f, arguments", [(entry_points, (ROWS, KEY)), (radial_functions, (np.float32([0.1, 0.9]),))]
)
def test_lowers_for_accelerators_under_the_strictest_rules(f, arguments):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        traced = jax.jit(jax.value_and_grad(f)).trace(*arguments)
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text and "stablehlo.send" not in text
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert all("HIGHEST" in line for line in products)


def latent_step(v, key):
    def loss(v):
        q = VonMisesFisher.from_unconstrained(v)
        x = q.sample(key)
        return x[:, 1].sum() + q.kl_to_uniform().sum(), x

    return jax.grad(loss, has_aux=True)(v)


def test_export_with_a_symbolic_batch_size():
    def f(v, key):
        return *latent_step(v, key), vmf.dpsi(jnp.tanh(v[:, 0] ** 2), 4, method="ode")

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 4"), np.float32)
    gradient, x, kappa = jax.export.export(jax.jit(f))(rows, KEY).call(ROWS / 3, KEY)
    for ours, expected in zip((gradient, x), jax.jit(latent_step)(ROWS / 3, KEY), strict=True):
        close(ours, expected, atol=1e-5)
    close(kappa, vmf.dpsi(np.tanh((ROWS[:, 0] / 3) ** 2), 4), 1e-5)


def test_an_accelerators_trips_are_fewer_and_give_the_same_results(monkeypatch):
    def run(platform):
        def f(v, key):
            q = VonMisesFisher.from_natural(v)
            return q.sample(key) + q.angle_cdf(1.0)[:, None]

        traced = jax.jit(f).trace(ROWS, KEY)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return text.count("stablehlo.while"), traced

    loops, traced = run("cpu")
    assert loops > (fewest := run("cuda")[0])
    expected = traced.lower().compile()(ROWS, KEY)
    for budget in 3 * len(ROWS), unroll.BUDGETS["default"]:
        monkeypatch.setitem(unroll.BUDGETS, "cpu", budget)
        jax.clear_caches()
        loops, traced = run("cpu")
        assert (loops == fewest) == (budget > 3 * len(ROWS))
        close(traced.lower().compile()(ROWS, KEY), expected, atol=1e-6)
    jax.clear_caches()


@pytest.mark.parametrize("kind", [np.float32, jnp.bfloat16, np.int32])
def test_strict_promotion_and_no_implicit_transfer(kind):
    given = np.round(4 * ROWS).astype(kind)
    rows, weight = jax.device_put((given, np.arange(8, dtype=np.int32)))
    row, kappa = jax.device_put((given[0], np.float32(2)))
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        made = [VonMisesFisher(row, k) for k in (kappa, 2, np.float64(2))]
        fitted = VonMisesFisher.fit(rows, weight)
        log_prob = made[0].log_prob(rows)
    x = unit(np.float64(given))
    for q in made:
        close(np.float64(q.concentration) * np.float64(q.mean_direction), 2 * x[0], 1e-6)
    close(log_prob, stats.vonmises_fisher(x[0], 2).logpdf(x), 1e-5)
    close(fitted.mean_direction, unit(np.arange(8) @ x), atol=1e-6)


def test_the_faulty_jaxlib_is_refused(monkeypatch):
    monkeypatch.setattr(jaxlib.version, "__version__", "0.10.2")
    with pytest.raises(ImportError, match=r"jaxlib 0\.10\.2.*pip install 'jax\[cuda12\]!=0.10.2'"):
        runpy.run_path(_backend.__file__)
