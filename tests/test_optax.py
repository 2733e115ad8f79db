import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import softmax
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests import reference
from tests.helpers import (
    KEY,
    all_finite,
    by_dtype,
    close,
    planted,
    same_mixture,
    train,
    unit,
)
from vmfjax import Mixture, VonMisesFisher
from vmfjax.optax import natural_gradient

pytestmark = pytest.mark.usefixtures("light")

FULL = natural_gradient(1.0, max_kl=None)
BAYES = natural_gradient(1.0, coordinates="natural", max_kl=None)
X = np.float32(vonmises_fisher(unit(np.array([1.0, -2, 2])), 20).rvs(300, random_state=0))


def nll(model):
    return -model.log_prob(X).mean()


@pytest.mark.parametrize("dim, kappa", [(2, 8), (6, 12), (4096, 3000)])
def test_a_full_step_is_em(dim, kappa):
    x, _, directions = planted(dim, kappas=(kappa,) * 3)
    # The second is uniform, the third is dead, and no row belongs to the last.
    eta = np.array([[3], [0], [1], [2], [-1e4]]) * directions[[0, 1, 1, 2, 0]]
    start = Mixture([0.3, 0.2, 0, 0.4, 0.1], VonMisesFisher.from_natural(eta))
    new = train(FULL, lambda m: -m.log_prob(x).mean(), start, 1)
    same_mixture(new, vmf.em_step(start, x, shrinkage=0), 2e-5)
    assert new.log_weights[2] == -np.inf


def test_each_member_of_a_batch_takes_its_own_step(x64, start):
    x = planted()[0][:150].reshape(75, 2, 6)
    batch = Mixture([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]], start.components)
    new = train(FULL, lambda m: -m.log_prob(x).mean(axis=0).sum(), batch, 1)
    for i in range(2):
        same_mixture(new[i], vmf.em_step(batch[i], x[:, i]), 1e-12)


def test_a_tight_distribution_keeps_its_accuracy():
    x = np.float32(vonmises_fisher([0, 0.6, 0.8], 1e7).rvs(100, random_state=0))
    q = train(FULL, lambda q: -q.log_prob(x).mean(), VonMisesFisher([0, 0.6, 0.8], 3e6), 1)
    close(q.concentration, 1 / (1 - np.linalg.norm(unit(np.float64(x)).mean(axis=0))), 1e-3)


@pytest.mark.parametrize("dim", [2, 4096])
def test_a_full_step_on_a_conjugate_elbo_is_the_posterior(dtype, dim):
    prior, evidence, m = dtype(30 * np.random.default_rng(0).normal(size=(3, dim)))

    def loss(q):
        return (q.kl_divergence(VonMisesFisher.from_natural(prior)) - q.mean @ evidence).sum()

    q = train(BAYES, loss, VonMisesFisher(m, [0, 0.01, 2000]), 1)
    close(q.natural, np.tile(prior + evidence, (3, 1)), atol=by_dtype(dtype, 0.01, 1e-10))


def test_so_it_is_for_a_mixture(x64, start):
    evidence, other = np.arange(6.0) - 2, Mixture([1, 1, 1], start.components[::-1])

    def loss(m):
        parts = m.components.kl_divergence(start.components) + m.log_weights - start.log_weights
        return m.weights @ parts - m.mean @ evidence

    new, eta = train(BAYES, loss, other, 1), np.asarray(start.components.natural)
    close(new.components.natural, eta + evidence, atol=1e-10)
    before, after = (
        np.float64([reference.at_kappa(k, 6).log_normalizer for k in np.linalg.norm(e, axis=1)])
        for e in (eta, eta + evidence)
    )
    close(new.weights, softmax(np.log(start.weights) + after - before), 1e-9)


@pytest.mark.parametrize("coordinates", ["mean", "natural"])
def test_no_rate_leaves_the_domain_or_passes_max_kl(coordinates):
    rng = np.random.default_rng(0)
    q = VonMisesFisher(rng.normal(size=(4, 3)), [0, 1, 50, 1e7])
    start = q, Mixture.from_logits([0, -3, -200, 1], q)

    def loss(models):
        return -models[0].log_prob(X[:4]).sum() + 9 * models[1].mean[0] + nll(models[1])

    @jax.jit
    def run(rate, max_kl, steps):
        optimizer = natural_gradient(rate, coordinates=coordinates, max_kl=max_kl)
        q, mixture = train(optimizer, loss, start, steps)
        pairs = (q, start[0]), (mixture.components, start[0])
        kl = [jnp.maximum(a.kl_divergence(b), b.kl_divergence(a)) for a, b in pairs]
        change = mixture.log_weights - start[1].log_weights
        by_weights = jnp.maximum(mixture.weights @ change, -start[1].weights @ change)
        return q, mixture, kl[0], kl[1].max() + by_weights

    for rate in 1.5, 1e3, 1e30, np.inf:
        q, mixture, *_ = run(rate, np.inf, 200)
        assert all_finite((q, mixture, loss((q, mixture))))
        close(jax.tree.leaves(q)[0], q.mean_direction, atol=1e-5)
        *_, own, joint = run(rate, 0.01, 1)
        close(own, 0.0099, atol=1.5e-4)
        assert 0.005 < joint <= 0.01001
    close(run(0.0, 0.01, 3)[0].natural, start[0].natural)


def test_schedules_and_chains():
    batches = iter(np.split(X, 3))
    optimizer = optax.chain(optax.scale(2), natural_gradient(lambda t: 0.5 / (t + 1), max_kl=None))
    state = optimizer.init(q := VonMisesFisher.uniform(3))
    for batch in batches:  # These rates take the running mean.
        gradient = jax.grad(lambda q, x: -q.log_prob(x).mean())(q, batch)
        updates, state = optimizer.update(gradient, state, q)
        q = optax.apply_updates(q, updates)
    close(q.mean, X.mean(axis=0), 1e-5)


def test_it_goes_on_from_where_adam_left_the_leaves():
    q = VonMisesFisher([0.0, 1, 0], [0, 0.2, 5])
    loss = lambda q: -q.log_prob(X[:, None]).mean(axis=0).sum()  # noqa: E731
    q = train(FULL, loss, train(optax.adam(0.1), loss, q, 9), 1)
    close(q.mean, np.tile(X.mean(axis=0), (3, 1)), 1e-5)


BOTH = natural_gradient(1.0, max_kl=None, others=optax.sgd(0.25))


def assert_one_step(q, offset):
    """On nll(q) + (offset − 2)², from an offset of 0."""
    close(q.mean, X.mean(axis=0), 1e-5)
    close(offset, 1)


def test_inside_equinox():
    class Model(eqx.Module):
        q: VonMisesFisher
        offset: jax.Array
        loss: callable

    model = Model(VonMisesFisher.uniform(3), jnp.zeros(()), nll)
    gradient = eqx.filter_jit(eqx.filter_grad(lambda m: m.loss(m.q) + (m.offset - 2) ** 2))(model)
    updates, _ = BOTH.update(gradient, BOTH.init(eqx.filter(model, eqx.is_array)), model)
    model = eqx.apply_updates(model, updates)
    assert_one_step(model.q, model.offset)


def test_inside_linen():
    from flax import linen

    class Linen(linen.Module):
        @linen.compact
        def __call__(self):
            q = self.param("q", lambda _: VonMisesFisher.uniform(3))
            return nll(q) + (self.param("offset", linen.initializers.zeros, ()) - 2) ** 2

    assert_one_step(**train(BOTH, Linen().apply, Linen().init(KEY), 1)["params"])


def test_inside_nnx():
    from flax import nnx

    class Model(nnx.Module):
        def __init__(self):
            self.q, self.offset = nnx.Param(VonMisesFisher.uniform(3)), nnx.Param(jnp.zeros(()))

    @nnx.jit
    def step(model, optimizer):
        loss = nnx.grad(lambda m: nll(m.q.get_value()) + (m.offset[...] - 2) ** 2)
        optimizer.update(model, loss(model))

    step(model := Model(), nnx.Optimizer(model, BOTH, wrt=nnx.Param))
    assert_one_step(model.q.get_value(), model.offset[...])


def test_beside_another_optimizer_by_labels():
    labelled = optax.multi_transform({0: FULL, 1: optax.sgd(0.25)}, {"q": 0, "offset": 1})
    params = {"q": VonMisesFisher.uniform(3), "offset": jnp.zeros(())}
    assert_one_step(**train(labelled, lambda p: nll(p["q"]) + (p["offset"] - 2) ** 2, params, 1))


def test_bad_arguments():
    q = VonMisesFisher.uniform(3)
    for call, message in (
        (lambda: natural_gradient(-1.0), "learning_rate must"),
        (lambda: natural_gradient(1.0, max_kl=0), "max_kl must"),
        (lambda: natural_gradient(1.0, coordinates="polar"), "coordinates must"),
        (lambda: FULL.init({"q": q, "w": X}), r"params\['w'\] is not part"),
        (lambda: FULL.update(q, FULL.init(q)), "needs the parameters"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_full_step_from_a_huge_concentration():
    x = vonmises_fisher([0, 0, 1], 2.5).rvs(200, random_state=0)
    optimizer = natural_gradient(1, max_kl=None)
    q = VonMisesFisher([0.0, 0, 1], np.float32([1e4, 1e6, 1e8]))
    q = train(optimizer, lambda q: -q.log_prob(x[:, None]).mean(axis=0).sum(), q, 1)
    direction, kappa = vonmises_fisher.fit(x)
    close(q.natural, np.tile(kappa * direction, (3, 1)), atol=1e-4)


@pytest.mark.parametrize("whole", [True, False])
def test_the_other_optimizer_takes_a_mask(whole):
    params = {"q": VonMisesFisher([0.0, 1], 3.0), "kernel": jnp.ones(2), "bias": jnp.ones(2)}
    mask = jax.tree.map(lambda _: False, params) | {"kernel": True} | ({} if whole else {"q": None})
    optimizer = natural_gradient(0.1, others=optax.adamw(0.5, weight_decay=1, mask=mask))
    new = train(optimizer, lambda p: p["q"].kl_to_uniform(), params, 1)
    close([new["kernel"], new["bias"]], [[0.5, 0.5], [1, 1]], 1e-6)
    assert new["q"].concentration < 3

    # The state has None in the place of the distribution's leaves.
    def copied(moment, parameter):
        return None if moment is None else parameter

    state = optax.tree_utils.tree_map_params(
        optimizer, copied, optimizer.init(params), params, is_leaf=lambda a: a is None
    )
    close(optax.tree_utils.tree_get(state, "mu")["kernel"], [1, 1])
