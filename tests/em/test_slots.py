"""Under `vmap`, each member gets what it would get alone, within a budget of memory."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy.stats import special_ortho_group

import vmfjax as vmf
from tests.helpers import KEY, by_dtype, close, planted
from vmfjax._backend import control, slots
from vmfjax._rows.device import dense

pytestmark = pytest.mark.usefixtures("light")

SETS = np.stack([planted(3, (20, 15, 13), (9, 20, 30), seed)[0] for seed in range(11)])


@pytest.fixture
def few_slots(monkeypatch):
    monkeypatch.setattr(slots, "FEWEST_SLOTS", 2)
    monkeypatch.setattr(slots, "MOST_SLOTS", 3)


def on_each_device(f):
    mesh, split = Mesh(np.array(jax.devices()), ("devices",)), PartitionSpec("devices")
    return jax.shard_map(f, mesh=mesh, in_specs=split, out_specs=split)


def halvings(x, bound, seen=lambda: None):
    """How often `x` must be halved to fall to `bound`, by a loop inside a loop."""

    def step(state):
        seen()
        count = slots.loop(lambda n: n <= state[0], lambda n: n + 1, jnp.int32(0), x)
        return count, state[1] / 2

    state = jnp.int32(0), x * jnp.ones(200)
    return slots.loop(lambda state: state[1][0] > bound, step, state, x)[0]


@pytest.mark.parametrize("size", [0, 1, 3, 4, 50])
@pytest.mark.parametrize("budget", [1, 1000, 2**24])
def test_loops_of_any_length_in_any_batch(few_slots, monkeypatch, size, budget):
    def f(x, bound):
        return slots.in_chunks(partial(halvings, x, bound))

    monkeypatch.setattr(slots, "BUDGET", budget)
    monkeypatch.setattr(slots, "CACHED", budget)
    x, bounds = np.float32(np.random.default_rng(0).lognormal(3, 5, size)), np.float32([1, 7])
    expected = np.maximum(np.ceil(np.log2(x[:, None] / bounds)), 0)
    close(jax.jit(jax.vmap(f, (0, None)))(x, bounds[0]), expected[:, 0])
    close(jax.jit(jax.vmap(jax.vmap(f, (None, 0)), (0, None)))(x, bounds), expected)


def test_slots_on_each_device_and_for_any_size_of_batch(few_slots):
    f, x = jax.vmap(partial(halvings, bound=1)), 1.5 * 2 ** np.float32(np.arange(15) % 7)
    close(jax.jit(on_each_device(f))(x), np.arange(15) % 7 + 1)
    any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    close(jax.export.export(jax.jit(f))(any_size).call(x), np.arange(15) % 7 + 1)


def test_an_explicitly_sharded_batch(start):
    x = np.float32(np.random.default_rng(0).normal(size=(6, 3000, 6)))  # Each has several blocks.
    with jax.set_mesh(jax.make_mesh((3,), ("sets",), (jax.sharding.AxisType.Explicit,))):
        split = jax.device_put(x, PartitionSpec("sets"))
        found = jax.jit(jax.vmap(start.log_prob))(split)
        with pytest.raises(TypeError, match="shard_map"):
            jax.vmap(partial(vmf.fit_mixture, KEY, n_components=3, init=start))(split)
    close(found, [start.log_prob(rows) for rows in x], atol=1e-5)


def test_a_callback_is_made_only_for_steps_that_a_member_takes(few_slots):
    calls = []
    seen = partial(jax.debug.callback, lambda: calls.append(1))
    jax.jit(jax.vmap(partial(halvings, bound=1, seen=seen)))(np.float32([1, 2, 32, 4, 8]))
    jax.effects_barrier()
    assert len(calls) == 0 + 1 + 5 + 2 + 3


@pytest.mark.parametrize("given", [False, True])
def test_a_batch_of_fits_with_padded_and_bad_members(dtype, few_slots, monkeypatch, given):
    monkeypatch.setattr(slots, "BUDGET", 4000)  # There are then several chunks, which overlap.
    start = vmf.Mixture(np.ones(3), SETS[0, :3] / 2)
    fit = partial(vmf.fit_mixture, KEY, n_components=3, tol=1e-9, init=start if given else "anneal")
    sets, weights = SETS.astype(dtype), dtype(np.arange(48) < 48 - 2 * np.arange(11)[:, None])
    sets[weights == 0], sets[4, 0], weights[7] = np.nan, np.nan, 0
    fits = jax.jit(jax.vmap(lambda x, w: fit(x, sample_weight=w)))(sets, weights)
    assert list(np.flatnonzero(np.isnan(fits.log_likelihood))) == [4, 7]
    for i in np.flatnonzero(fits.converged):
        alone, tol = fit(sets[i, weights[i] > 0]), by_dtype(dtype, 1e-4, 1e-7)
        close(fits.log_likelihood[i], alone.log_likelihood, atol=tol)
        close(fits.log_evidence[i], alone.log_evidence, atol=300 * tol)
    assert fits.converged.sum() == 9


def test_default_fits_just_beyond_a_cpus_slots(dtype):
    """Fewer members than this would all step at once. Each is a rotation of one of the sets."""
    turns = special_ortho_group(3, seed=0).rvs(slots.MOST_SLOTS + 1)
    sets = dtype(SETS[np.arange(len(turns)) % len(SETS)] @ turns)
    fit = partial(vmf.fit_mixture, KEY, n_components=2, tol=1e-9)
    expected = [fit(x).log_likelihood for x in sets]
    close(jax.jit(jax.vmap(fit))(sets).log_likelihood, expected, atol=by_dtype(dtype, 1e-4, 1e-7))


def test_only_some_members_revive_a_component(dtype, few_slots):
    def fit(x, direction):
        components = vmf.VonMisesFisher(jnp.stack([x.mean(axis=0), direction]), np.array([1, 1e4]))
        start = vmf.Mixture(np.ones(2), components)
        return vmf.fit_mixture(KEY, x, 2, init=start, tol=1e-9)

    # A narrow component that points away from all the rows gets none of them.
    sets = dtype(SETS[:5] + np.array([0, 0, 2]))
    directions = np.where(np.arange(5)[:, None] % 2, dtype([0, 0, -1]), sets[:, 0])
    fits = jax.jit(jax.vmap(fit))(sets, directions)
    assert (fits.mixture.weights[1::2] > 0.01).all()
    expected = [fit(*member).log_likelihood for member in zip(sets, directions, strict=True)]
    close(fits.log_likelihood, expected, atol=by_dtype(dtype, 1e-4, 1e-7))


def test_a_sample_of_rows_that_were_scaled_once(dtype):
    """These rows are one block, which a compiled fit keeps at unit length. No step is taken."""
    x = dtype(planted()[0] * np.geomspace(0.01, 100, 151)[:, None])
    fit = partial(vmf.fit_mixture, KEY, n_components=3, init_size=60, max_iter=0)
    close(jax.jit(fit)(x).log_likelihood, fit(x).log_likelihood, atol=by_dtype(dtype, 1e-3, 1e-7))


def test_gradients_of_a_batch_of_fits_with_shared_rows(x64, few_slots, monkeypatch):
    """At an optimum, the log-likelihood has the derivative that it would with the mixture held."""
    monkeypatch.setattr(slots, "BUDGET", 4000)
    x, weights = SETS[0], np.random.default_rng(0).uniform(1, 2, (12, 48))

    def fitted(x, w):
        fit = vmf.fit_mixture(KEY, x, 2, sample_weight=w, init="kmeans++", shrinkage=0, tol=1e-13)
        return fit.log_likelihood, fit.mixture

    def total(x, weights):
        values, mixtures = jax.vmap(fitted, (None, 0))(x, weights)
        return values.sum(), mixtures

    def held(x, w, mixture):
        return jnp.average(mixture.log_prob(x), weights=w)

    each = on_each_device(jax.vmap(partial(jax.grad(fitted, 1, has_aux=True), x)))
    by_weights, mixtures = jax.jit(each)(weights)
    expected = jax.vmap(jax.grad(held, (0, 1)), (None, 0, 0))(x, weights, mixtures)
    close(by_weights, expected[1], atol=1e-7)
    by_both = jax.jit(jax.grad(total, (0, 1), has_aux=True))(x, weights)[0]
    close(by_both[0], expected[0].sum(axis=0), atol=1e-5)
    close(by_both[1], expected[1], atol=1e-7)


@pytest.fixture
def in_trips(monkeypatch):
    """Passes take an accelerator's path, in several blocks."""
    monkeypatch.setattr(control, "per_platform", lambda _, others: others())
    monkeypatch.setattr(dense, "summed_at_once", lambda _: 16)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_an_accelerators_passes_have_derivatives_of_every_kind(dtype, in_trips, monkeypatch):
    def ours(eta, x):
        mixture = vmf.Mixture.from_logits(np.zeros(2), vmf.VonMisesFisher.from_natural(eta))
        return mixture.log_prob(x).sum() + vmf.em_step(mixture, x).weights[0]

    def by_hand(eta, x):
        kappa, x = jnp.linalg.norm(eta, axis=1), x / jnp.linalg.norm(x, axis=1, keepdims=True)
        scores = x @ eta.T + jnp.log(kappa / (8 * np.pi * jnp.sinh(kappa)))
        return jax.nn.logsumexp(scores, axis=1).sum() + jax.nn.softmax(scores)[:, 0].mean()

    def derivatives(f, etas, x):
        of_all = jax.grad(lambda *args: jax.vmap(f, (0, None))(*args).sum(), (0, 1))
        of_each = (jax.vmap(d(f), (0, None))(etas, x) for d in (jax.grad, jax.hessian))
        return *of_all(etas, x), *of_each

    monkeypatch.setattr(slots, "BUDGET", 400)
    args = dtype(2 * SETS[:5, :2]), dtype(SETS[0])
    for pair in zip(
        *(jax.jit(partial(derivatives, f))(*args) for f in (ours, by_hand)), strict=True
    ):
        close(*pair, atol=by_dtype(dtype, 2e-4, 1e-10))


def _slope_of_a_step(x, means):
    return jax.grad(lambda m: vmf.em_step(vmf.Mixture(np.ones(16), m), x).means.sum())(means)


@pytest.mark.parametrize(
    "f, shape",
    [
        (lambda x, w: vmf.fit_mixture(KEY, x, 16, sample_weight=w).mixture, (20_000,)),
        (lambda x, means: vmf.spherical_kmeans(KEY, x, 16, init=means).centers, (16, 3)),
        (_slope_of_a_step, (16, 3)),
    ],
    ids=["fit", "kmeans", "slope of a step"],
)
def test_memory_stays_as_the_batch_grows_tenfold(monkeypatch, f, shape):
    def memory(size):
        shapes = (jax.ShapeDtypeStruct(s, np.float32) for s in ((20_000, 3), (size, *shape)))
        return jax.jit(jax.vmap(f, (None, 0))).lower(*shapes).compile().memory_analysis()

    monkeypatch.setattr(control, "per_platform", lambda _, others: others())
    few, many = memory(300), memory(3000)
    assert few.temp_size_in_bytes < 2**29
    # Reading the weights takes two copies of them.
    assert many.temp_size_in_bytes < 1.3 * few.temp_size_in_bytes + 2 * many.argument_size_in_bytes
