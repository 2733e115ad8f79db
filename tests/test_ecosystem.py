import importlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from flax import linen
from numpyro.infer import MCMC, NUTS, SVI, TraceMeanField_ELBO
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import KEY, close, unit
from vmfjax.numpyro import VonMisesFisher

TRUTH = unit(np.array([1.0, -2, 2]))
X = np.float32(vonmises_fisher(TRUTH, 20).rvs(300, random_state=0))


def test_numpyro_distribution():
    q = VonMisesFisher(TRUTH, np.float32([2, 20]), validate_args=True)
    assert (q.batch_shape, q.event_shape, q.has_rsample) == ((2,), (3,), True)
    draws = q.rsample(KEY, (50_000,))
    assert q.support(draws).all()
    close(q.mean, draws.mean(axis=0), atol=0.01)
    close(q.variance, draws.var(axis=0), 0.03)
    close(
        jax.jit(lambda q: q.log_prob(X[:, None]))(q)[:, 1],
        vonmises_fisher(TRUTH, 20).logpdf(X),
        atol=1e-5,
    )
    p = VonMisesFisher(np.float32([0, 0, 1]), 3.0)
    close(dist.kl_divergence(q, p), (q.log_prob(draws) - p.log_prob(draws)).mean(axis=0), 0.03)


def test_nuts_recovers_direction_and_concentration():
    def model():
        direction = numpyro.sample("direction", VonMisesFisher(jnp.array([0.0, 0, 1]), 0.0))
        kappa = numpyro.sample("kappa", dist.LogNormal(2, 2))
        with numpyro.plate("rows", len(X)):
            numpyro.sample("x", VonMisesFisher(direction, kappa), obs=X)

    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=1500, progress_bar=False)
    mcmc.run(KEY)
    draws, (direction, kappa) = mcmc.get_samples(), vonmises_fisher.fit(unit(np.float64(X)))
    close(draws["kappa"].mean(), kappa, 0.02)
    # Given κ, the posterior of the direction is vMF with natural parameter κ Σx.
    posterior = vmf.VonMisesFisher.fit(draws["direction"])
    close(posterior.mean_direction, direction, atol=0.003)
    close(posterior.concentration, kappa * np.linalg.norm(X.sum(axis=0)), 0.2)


def test_svi_finds_the_conjugate_posterior():
    prior = jnp.array([0.0, 1, 0])

    def model():
        direction = numpyro.sample("direction", VonMisesFisher(prior, 4.0))
        with numpyro.plate("rows", 5):
            numpyro.sample("x", VonMisesFisher(direction, 3.0), obs=X[:5])

    def guide():
        direction = numpyro.param("m", prior, constraint=dist.constraints.sphere)
        kappa = numpyro.param("k", 2.0, constraint=dist.constraints.positive)
        numpyro.sample("direction", VonMisesFisher(direction, kappa))

    optimizer = numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 100))
    params = (
        SVI(model, guide, optimizer, TraceMeanField_ELBO(32))
        .run(KEY, 2000, progress_bar=False)
        .params
    )
    close(params["k"] * params["m"], 4 * prior + 3 * X[:5].sum(axis=0), atol=0.4)


def test_inside_an_equinox_module():
    class Model(eqx.Module):
        q: vmf.VonMisesFisher

    model = Model(vmf.VonMisesFisher(TRUTH, 2.0))
    gradient = eqx.filter_jit(eqx.filter_grad(lambda m: m.q.log_prob(X).mean()))(model)
    close(gradient.q.concentration, (X @ TRUTH).mean() - (1 / np.tanh(2) - 1 / 2), 1e-5)


def test_inside_a_flax_module():
    class Head(linen.Module):
        @linen.compact
        def __call__(self, features):
            dense = linen.Dense(3, kernel_init=linen.initializers.zeros)
            return vmf.VonMisesFisher.from_natural(dense(features))

    features = jnp.ones((len(X), 2))
    gradient = jax.jit(jax.grad(lambda p: Head().apply(p, features).log_prob(X).mean()))
    bias = gradient(Head().init(KEY, features))["params"]["Dense_0"]["bias"]
    close(bias, X.mean(axis=0), 1e-5)


@pytest.mark.parametrize("name, package", [("sklearn", "scikit-learn"), ("numpyro", "numpyro")])
def test_a_missing_extra_says_what_to_install(monkeypatch, name, package):
    monkeypatch.delitem(sys.modules, f"vmfjax.{name}", raising=False)
    for module in {name} | {m for m in sys.modules if m.startswith(f"{name}.")}:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        importlib.import_module(f"vmfjax.{name}")
