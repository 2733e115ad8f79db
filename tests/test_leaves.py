"""Whatever an optimizer does to the leaves, they stand for one true distribution."""

import dataclasses
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests import reference
from tests.helpers import KEY, circle, close, planted, same_mixture, train, unit
from vmfjax import Mixture, VonMisesFisher

pytestmark = pytest.mark.usefixtures("light")

GRID = circle(np.arange(2000) * np.pi / 1000)  # The trapezoid rule is exact on a circle.
START = Mixture([0.2, 0.8, 0], VonMisesFisher(circle([0.0, 2, 4]), [3.0, 0, 9]))


@jax.jit
def described(mixture):
    q, draws = mixture.components, mixture.sample(KEY, 9)
    scores = q.log_prob(GRID[:, None]), q.pairwise_log_prob(GRID)
    return mixture.weights, mixture.log_prob(GRID), draws, q.entropy(), q.mean, *scores


def assert_true(mixture):
    weights, log_prob, draws, entropy, means, *scores = map(np.float64, described(mixture))
    q, masses = mixture.components, np.exp(scores[0]) * np.pi / 1000
    assert weights.min() >= 0 and q.concentration.min() >= 0
    close([weights.sum(), *masses.sum(axis=0)], 1, 1e-4)
    close([mixture.weights, np.exp(mixture.log_weights)], [weights, weights], atol=1e-5)
    close(np.linalg.norm(np.concatenate([draws, q.mean_direction]), axis=1), 1, 1e-5)
    for density in log_prob, mixture.log_prob(GRID):  # Compiled, and on the host.
        close(np.exp(density) * np.pi / 1000, masses @ weights, 1e-3, 1e-8)
    close(scores[0], scores[1], 1e-4, 1e-4)
    close(means, masses.T @ GRID, atol=1e-4)
    close(entropy, -(masses * scores[0]).sum(axis=0), atol=1e-3)
    close(scores[0][0] - scores[0][1000], 2 * q.concentration * q.mean_direction[:, 0], 1e-4, 1e-4)


@given(
    st.integers(0, 99),
    st.sampled_from([-1, 0, 1e-30, 0.5, 1]),
    st.lists(st.booleans(), min_size=5, max_size=5),
)
def test_any_leaves_are_a_distribution(seed, scale, noisy):
    rng, (leaves, structure) = np.random.default_rng(seed), jax.tree.flatten(START)
    leaves = [scale * a + n * rng.normal(size=a.shape) for a, n in zip(leaves, noisy, strict=True)]
    assert_true(structure.unflatten([jnp.float32(a) for a in leaves]))


def test_weight_decay_leaves_a_distribution():
    x, optimizer = GRID[:300:10], optax.adamw(0.1, weight_decay=0.5)
    assert_true(train(optimizer, lambda m: -m.log_prob(x).mean(), START, 2500))


def train_to_rest(x, start, steps):
    """At a constant rate Adam keeps circling the optimum, and rounding decides where it stops."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    return train(optimizer, lambda model: -model.log_prob(x).mean(), start, steps)


@pytest.mark.parametrize("kappa", [0, 0.1, 300])
def test_adam_fits_a_distribution_from_the_wrong_side(kappa):
    x = vonmises_fisher([0, 0, 1], 60).rvs(200, random_state=0)
    start = VonMisesFisher([0.0, 0, -1], kappa)
    q = train_to_rest(x, start, 4000)
    direction, concentration = vonmises_fisher.fit(x)
    close(q.mean_direction, direction, atol=1e-5)
    close(q.concentration, concentration, 1e-4)


def test_adam_reaches_the_fit_of_em():
    x = planted(3, (140, 60), (20, 40), seed=1)[0]
    best = vmf.fit_mixture(KEY, x, 2, tol=1e-7).mixture
    start = Mixture([0.5, 0.5], 0.3 * unit(best.means + 0.3))
    same_mixture(train_to_rest(x, start, 1000), best, 2e-3)


def test_leaves_keep_the_accuracy_of_a_large_concentration():
    def log_prob(kappa):
        q = VonMisesFisher(np.float32([0.6, 0, 0.8]), kappa)
        return jax.jit(lambda q: q.log_prob(q.mode + np.float32([0, 3e-4, 0])))(q)

    exact = reference.at_kappa(1e8, 3).circular_variance - 4.5e-8
    close(jax.grad(log_prob)(np.float32(1e8)), exact, 1e-5)


@pytest.fixture
def trained():
    """Its leaves are not its parameters: the vectors have length 2, and one has a shift."""
    vector, factor, shift = 2 * circle([0.0, 2, 4]), [3.0, -1, 9], np.eye(3, 2, -2)
    leaves = np.log([1, 3, 4]), np.zeros(3), vector, factor, shift
    return jax.tree.unflatten(jax.tree.structure(START), [jnp.float32(a) for a in leaves])


@pytest.mark.parametrize("name", ["weights", "components.mean_direction", "concentrations"])
def test_a_parameter_is_no_leaf_to_replace(trained, name):
    where = operator.attrgetter(name)
    for tree in START, trained, jax.tree.map(lambda _: True, START):
        with pytest.raises(AttributeError, match="replace the whole"):
            eqx.tree_at(where, tree, where(START))
        assert repr(tree).startswith("Mixture(")
    assert where(jax.eval_shape(lambda: START)).shape == where(START).shape
    assert not dataclasses.is_dataclass(START) and not dataclasses.is_dataclass(START.components)


def test_the_components_can_be_replaced_or_trained_alone(trained):
    new = eqx.tree_at(lambda m: m.components, START, trained.components)
    same_mixture(new, Mixture(START.weights, trained.components), 1e-7)
    trainable = eqx.tree_at(lambda m: m.components, jax.tree.map(lambda _: False, START), True)
    free, frozen = eqx.partition(START, trainable)
    free = train(optax.adam(0.1), lambda m: -eqx.combine(m, frozen).log_prob(GRID[9]), free, 20)
    close(eqx.combine(free, frozen).weights, START.weights)
    assert eqx.combine(free, frozen).log_prob(GRID[9]) > START.log_prob(GRID[9]) + 0.5


def test_a_moving_average_lets_a_lost_component_fade():
    new, average = (Mixture(w, START.components) for w in ([0.5, 0.5, 0], [0.7, 0.2, 0.1]))
    for step in range(1, 4):
        average = optax.incremental_update(new, average, 0.01)
        close(average.weights, new.weights + 0.99**step * np.array([0.2, -0.3, 0.1]), atol=3e-3)
        close(average.weights[2], 0.1 * 0.99**step, 1e-5)
    assert_true(average)


def test_scan_carries_a_mixture_of_half_precision(x):
    start = Mixture([1, 1], VonMisesFisher(jnp.asarray(x[:2], jnp.bfloat16), 5))

    def step(carry, _):
        return (vmf.em_step(carry[0], x), vmf.online_step(carry[1], x)), None

    found = jax.lax.scan(step, (start, vmf.online_init(start)), length=2)[0][0]
    wide = Mixture([1, 1], VonMisesFisher(start.mean_directions, 5))
    close(found.concentrations, vmf.em_step(vmf.em_step(wide, x), x).concentrations, 1e-4)
