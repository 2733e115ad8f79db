"""A mixture for each example, and weights that only their logarithms can hold."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import log_softmax, logsumexp, softmax
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import KEY, by_dtype, close, unit
from vmfjax import Mixture, VonMisesFisher

pytestmark = pytest.mark.usefixtures("light")

RNG = np.random.default_rng(0)
LOGITS, ETA = RNG.normal(size=(2, 1, 3)), 3 * RNG.normal(size=(4, 3, 5))
X = unit(RNG.normal(size=(6, 1, 4, 5)))


@pytest.fixture
def batch():
    return Mixture.from_logits(LOGITS, VonMisesFisher.from_natural(ETA))


def test_a_batch_broadcasts_and_agrees_with_scipy(dtype, batch):
    def logpdf(eta, x):
        return vonmises_fisher(unit(eta), np.linalg.norm(eta)).logpdf(x)

    scores = np.vectorize(logpdf, signature="(d),(d)->()")(ETA, X[..., None, :])
    scores, tol = scores + log_softmax(LOGITS, axis=-1), by_dtype(dtype, 1e-5, 1e-12)
    for mixture in batch, Mixture(2 * np.exp(LOGITS), vmf.natural_to_mean(ETA)):
        assert (mixture.batch_shape, mixture.n_components, mixture.dim) == ((2, 4), 3, 5)
        close(mixture.log_prob(3 * X), logsumexp(scores, axis=-1), atol=5 * tol)
        close(mixture.responsibilities(X), softmax(scores, axis=-1), atol=tol)
        close(mixture.predict(X), scores.argmax(axis=-1))
        close(mixture.log_weights[:, :1], log_softmax(LOGITS, axis=-1), atol=tol)
    close(batch[1, 2].log_prob(X[:, 0, 2]), logsumexp(scores[:, 1, 2], axis=-1), atol=tol)
    close(batch[..., -1].log_prob(X[0, 0, -1]), logsumexp(scores[0, :, -1], axis=-1), atol=tol)
    close(pickle.loads(pickle.dumps(batch)).predict(X), scores.argmax(axis=-1))


def test_indexing_reaches_only_the_batch_axes(batch):
    members = np.arange(8).reshape(2, 4)
    for index in -1, np.s_[:, None, 1:], ([1, 0], [3, 3]), members % 3 == 0, jnp.array([1, 1]):
        close(batch[index].mean, np.reshape(batch.mean, (8, 5))[members[index]], atol=1e-6)
    for index in 2, (0, 0, 0), (0, 0, jnp.array(0)):
        with pytest.raises(IndexError, match=r"batch shape \(2, 4\)"):
            batch[index]
    with pytest.raises(TypeError, match="not iterable"):
        list(batch)


def test_each_member_draws_from_its_own_law(batch):
    draws = batch.sample(KEY, (200, 300))
    assert draws.shape == (200, 300, 2, 4, 5)
    mean = (softmax(LOGITS, axis=-1)[..., None] * vmf.natural_to_mean(ETA)).sum(axis=-2)
    close(batch.mean, mean, atol=1e-6)
    close(np.float64(draws).mean(axis=(0, 1)), mean, atol=0.008)


@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize("gap", [95.0, 700.0])
def test_a_wide_gap_keeps_its_value_and_gradient(shape, gap):
    def build(logits):
        return Mixture.from_logits(logits, VonMisesFisher(np.eye(2, 3), 1200.0))

    def log_prob(logits):
        return jax.jit(lambda mixture: mixture.log_prob(np.eye(3)[1]))(build(logits)).sum()

    logits, expected = np.float32([0, -gap]).reshape(*shape, 2), np.log(1200 / 2 / np.pi) - gap
    value, gradient = jax.value_and_grad(log_prob)(logits)
    close([value, build(logits).log_prob(np.eye(3)[1]).sum()], [expected] * 2, 1e-5)
    close(gradient.ravel(), [-1, 1], 1e-6)


def test_a_wide_gap_survives_storage_pruning_and_em(tmp_path):
    mixture = Mixture.from_logits([0, -300, -np.inf], VonMisesFisher(np.eye(3), 1200.0))
    vmf.save(tmp_path / "m.npz", mixture)
    close(vmf.load(tmp_path / "m.npz").log_weights, [0, -300, -np.inf])
    close(mixture.prune().log_weights, [0, -300])
    x = np.repeat(np.eye(3), [2, 4, 2], axis=0) + 0.03 * RNG.normal(size=(8, 3))
    resumed = vmf.fit_mixture(KEY, x, 3, init=mixture, max_iter=1).mixture
    for new in vmf.em_step(mixture, x), resumed:
        close(new.weights, [0.5, 0.5, 0], atol=1e-6)


def test_a_masked_logit_and_a_uniform_component_have_gradients():
    def loss(logits, eta):
        mixture = Mixture.from_logits(logits, VonMisesFisher.from_natural(eta))
        return mixture.log_prob(X[0, 0]).sum()

    logits = np.tile(np.float32([0, 0, -np.inf]), (4, 1))
    by_logits, by_eta = jax.jit(jax.grad(loss, (0, 1)))(logits, np.zeros((4, 3, 5), np.float32))
    close(by_logits, 0 * by_logits, atol=1e-6)
    close(by_eta, np.array([0.5, 0.5, 0])[:, None] * X[0, 0][:, None], atol=1e-6)


def test_what_needs_one_mixture_refuses_a_batch(batch, tmp_path):
    x = X[:, 0, 0]
    for call in (
        lambda: vmf.fit_mixture(KEY, x, 3, init=batch),
        lambda: vmf.spherical_kmeans(KEY, x, 3, init=batch),
        lambda: vmf.em_step(batch, x),
        lambda: vmf.online_init(batch),
        lambda: vmf.save(tmp_path / "m.npz", batch),
        lambda: batch.log_prob(scipy.sparse.csr_array(x)),
        lambda: batch.predict(vmf.stream(x)),
        batch.prune,
    ):
        with pytest.raises(ValueError, match=r"batch of mixtures.*mixture\[i\]"):
            call()


def test_bad_input(batch):
    q = batch.components
    for call, message in (
        (lambda: Mixture.from_logits([0, 1], q), r"logits must have shape \(..., K\)"),
        (lambda: Mixture.from_logits(np.zeros((3, 3)), q), "do not broadcast"),
        (lambda: Mixture.from_logits([0, np.nan, 1], q), "logits must not be NaN"),
        (lambda: Mixture.from_logits([-np.inf] * 3, q), "all -inf"),
        (lambda: Mixture(np.eye(4, 3), q), "not all zero"),
        (lambda: batch.log_prob(np.ones((3, 5))), "do not broadcast"),
        (lambda: batch.log_prob(np.ones(4)), "x has dim 4"),
        (lambda: batch.log_prob(np.eye(4, 5) * [1, 1, 0, 1, 1]), "Row 2 of x is all zero"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="from_unconstrained"):
        Mixture.from_logits(LOGITS, ETA)
    close(jax.jit(batch.predict)(np.zeros(5)), -np.ones((2, 4)))
