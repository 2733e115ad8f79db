import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from numpyro.contrib.control_flow import scan
from numpyro.distributions.batch_util import vmap_over
from numpyro.infer import MCMC, NUTS, SVI, TraceMeanField_ELBO, autoguide
from numpyro.infer.util import initialize_model, log_density
from scipy import integrate, special
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import KEY, all_finite, close, unit
from vmfjax.numpyro import VonMisesFisher

pytestmark = pytest.mark.usefixtures("light")

TRUTH = unit(np.array([1.0, -2, 2]))
X = np.float32(vonmises_fisher(TRUTH, 20).rvs(300, random_state=0))
AXES = np.eye(3, dtype=np.float32)


def logpdf(x, m, kappa):
    return vonmises_fisher(unit(np.float64(m)), kappa).logpdf(unit(np.float64(x)))


def joint(model):
    return jax.jit(lambda: log_density(model, (), {}, {})[0])()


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


def test_shapes_are_those_of_numpyros_own_distributions():
    for m, kappa in [((3,), ()), ((2, 3), ()), ((3,), (4, 1)), ((2, 3), (4, 1))]:
        ours = VonMisesFisher(np.ones(m), np.ones(kappa), validate_args=False)
        peer = dist.MultivariateNormal(np.ones(m), scale_tril=np.ones((*kappa, 1, 1)) * np.eye(3))
        assert VonMisesFisher.infer_shapes(m, kappa) == (peer.batch_shape, peer.event_shape)
        assert (ours.batch_shape, ours.event_shape) == (peer.batch_shape, peer.event_shape)
        assert ours.mean_direction.shape == peer.loc.shape
        assert ours.concentration.shape == peer.scale_tril.shape[:-2]
    assert ours.support == dist.constraints.sphere


@pytest.mark.parametrize("plate", [False, True])
def test_scan_over_a_parameter_of_lower_rank(plate):
    kappas, x = np.float32([1, 10]), np.stack([AXES[:2] * [[1], [-1]], AXES[:2]])
    x = np.float32(np.stack([x] * 5, axis=1) if plate else x)

    def step(_, inputs):
        q = VonMisesFisher(AXES[:2], inputs[0])
        numpyro.sample("x", q.expand((5, 2)) if plate else q, obs=inputs[1])
        return None, None

    expected = sum(logpdf(x[t, ..., i, :], AXES[i], kappas[t]).sum() for t, i in np.ndindex(2, 2))
    close(joint(lambda: scan(step, None, (kappas, x))), expected, 1e-5)


def test_enumeration_sums_over_components():
    kappas, x = jnp.array([2.0, 9.0]), X[:5]

    def model():
        with numpyro.plate("rows", len(x)):
            z = numpyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            numpyro.sample("x", VonMisesFisher(jnp.asarray(AXES)[z], kappas[z]), obs=x)

    elbo = infer.TraceEnum_ELBO(max_plate_nesting=1)
    loss = jax.jit(lambda: elbo.loss(KEY, {}, model, lambda: None))()
    parts = np.log(0.7) + logpdf(x, AXES[0], 2), np.log(0.3) + logpdf(x, AXES[1], 9)
    close(-loss, np.logaddexp(*parts).sum(), 1e-5)


def test_independent_directions_as_one_event():
    q = VonMisesFisher(AXES, 4.0).to_event(1)
    assert (q.batch_shape, q.event_shape) == ((), (3, 3))
    close(q.log_prob(X[:3]), sum(logpdf(X[i], AXES[i], 4) for i in range(3)), 1e-5)


@pytest.mark.parametrize("dim", [2, 3, 50, 5000])
def test_the_radial_law_has_mass_one(x64, dim):
    transform = dist.biject_to(dist.constraints.sphere)
    radius = np.linspace(1e-9, 17, 1001)
    z = np.pad(radius[:, None], [(0, 0), (0, dim - 1)])
    log_density = jax.jit(transform.log_abs_det_jacobian)(z, None) + (dim - 1) * np.log(radius)
    close(integrate.simpson(np.exp(log_density), x=radius), 1, 1e-8)


def test_an_automatic_guides_elbo_is_a_lower_bound():
    def model():
        numpyro.sample("direction", VonMisesFisher(np.eye(50)[0], 3.0))

    svi = SVI(model, autoguide.AutoNormal(model), numpyro.optim.Adam(0.02), infer.Trace_ELBO(16))
    assert -1 < -np.mean(svi.run(KEY, 600, progress_bar=False).losses[-100:]) < 0


def test_a_vmf_guide_finds_a_broad_law_on_the_circle():
    def model():
        numpyro.sample("direction", VonMisesFisher(np.float32([1, 0]), 0.5))

    def guide():
        natural = numpyro.param("natural", np.float32([-1, 1]))
        numpyro.sample("direction", VonMisesFisher(natural, jnp.linalg.norm(natural)))

    svi = SVI(model, guide, numpyro.optim.Adam(0.02), TraceMeanField_ELBO())
    natural = svi.run(KEY, 600, progress_bar=False).params["natural"]
    close(vmf.natural_to_mean(natural), [special.i1(0.5) / special.i0(0.5), 0], atol=1e-3)


@pytest.mark.parametrize(
    "strategy",
    [infer.init_to_feasible, infer.init_to_mean, infer.init_to_uniform(radius=0)],
    ids=["feasible", "mean", "zero"],
)
def test_every_start_is_on_the_sphere(strategy):
    def model():
        direction = numpyro.sample("direction", VonMisesFisher(AXES[2], 0.0))
        numpyro.sample("x", VonMisesFisher(direction, 3.0), obs=X[0])

    start = initialize_model(KEY, model, init_strategy=strategy)
    assert all_finite(start.param_info)
    close(np.linalg.norm(start.postprocess_fn(start.param_info.z)["direction"]), 1, 1e-6)


@pytest.mark.parametrize(
    "x",
    [X[:2].round(3), np.float64(X[:2]), X[:2].round(4).tolist(), np.array([[0, 0, 1], [1, -2, 2]])],
    ids=["rounded", "widened", "list", "integers"],
)
def test_observations_count_by_their_direction(x64, x):
    q = VonMisesFisher(TRUTH, 20.0, validate_args=True)
    close(q.log_prob(x), logpdf(x, TRUTH, 20), 1e-12)
    mixture = dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), q.expand((2,)))
    close(mixture.log_prob(np.array(x)), logpdf(x, TRUTH, 20), 1e-12)


def test_validation_refuses_what_is_far_off_the_sphere():
    q = VonMisesFisher(TRUTH, 20.0, validate_args=True)
    for x in 1.02 * X[0], np.zeros(3, int), np.full(3, np.nan):
        with pytest.warns(UserWarning, match="Out-of-support"):
            assert q.log_prob(x) == -np.inf
    with pytest.raises(ValueError, match="invalid mean_direction"):
        VonMisesFisher(np.zeros(3), 1.0, validate_args=True)


@pytest.mark.parametrize("name, slope", [("natural", 1), ("mean", 3), ("unconstrained", 3**0.5)])
def test_other_constructors_have_gradients_at_the_origin(name, slope):
    ours, core = (getattr(kind, f"from_{name}") for kind in (VonMisesFisher, vmf.VonMisesFisher))
    close(ours(AXES / 2).log_prob(X[0]), core(AXES / 2).log_prob(X[0]), 1e-6)

    @jax.jit
    def log_prob(q):
        return q.expand((2, 3)).log_prob(X[0])[1, 0]

    by_parameter = jax.grad(lambda v: log_prob(ours(v)))(np.zeros((3, 3), np.float32))
    close(by_parameter, slope * np.outer(AXES[0], X[0]), atol=1e-6)


def test_all_constructors_give_one_structure():
    def chosen(natural, smooth):
        makers = VonMisesFisher.from_natural, lambda v: VonMisesFisher(v + AXES[1], 2.0)
        return jax.lax.cond(smooth, *makers, natural).log_prob(X[0])

    slope = jax.jit(jax.value_and_grad(chosen))
    close(slope(0 * AXES[0], True)[1], X[0], atol=1e-6)
    close(slope(0 * AXES[0], False)[0], logpdf(X[0], AXES[1], 2), 1e-5)
    q = VonMisesFisher.from_natural(AXES * np.float32([0, 2, 3]))
    axes = vmap_over(q, mean_direction=0, concentration=0)
    close(q.mean_direction, AXES)
    close(jax.vmap(lambda q: q.entropy(), [axes])(q), q.entropy(), 1e-6)
