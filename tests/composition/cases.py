"""Every public name, as a function of one vector v inside the unit ball.

A name that is added to the package must be added here, or `test_every_public_name_is_walked` fails.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter, methodcaller
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.sparse import BCOO

import vmfjax as vmf
import vmfjax.optax
from tests.helpers import KEY, planted
from tests.third_party import Deferred
from vmfjax import Mixture, approx, ode
from vmfjax import SufficientStatistics as S
from vmfjax import VonMisesFisher as V

vmf_numpyro = Deferred("vmfjax.numpyro")

X, _, CENTERS = planted(3, (12, 8), (30, 20), seed=3)
ORIGIN, ON_SPHERE, OUTSIDE = np.zeros(3), np.eye(3)[0], np.full(3, 0.9)
NAN, INFINITE = np.array([0.1, np.nan, 0.2]), np.array([np.inf, 0.1, 0.2])


class Case(NamedTuple):
    f: Callable
    edges: tuple = ()  # Points at which f is smooth, though its formulas have a special case.
    bad: tuple = (NAN, INFINITE)  # Points at which f, or its derivative, is not finite.
    batched: bool = True  # Whether v may have leading axes.
    differentiable: bool = True
    pathwise: bool = (
        True  # Whether the gradient is a finite difference's, or only right on average.
    )
    slow: bool = False  # Whether it takes seconds to trace.


def total(v):
    return v.sum(axis=-1)


def q_of(v):
    return V.from_natural(6 * v)


def other():
    return V(CENTERS[0], 3.0)


def mixture_of(v, weights=None):
    """Its first component is uniform at the origin."""
    natural = jnp.stack([6 * v, v + 5 * CENTERS[1]], axis=-2)
    weights = jnp.stack([1 + v[..., 0], 2 - v[..., 1]], axis=-1) if weights is None else weights
    return Mixture(weights, V.from_natural(natural))


def rows_of(v):
    return X + 0.1 * v


def weights_of(v):
    """They are all zero at the origin."""
    return (2 + X) @ v


def described(mixture):
    return mixture.weights, mixture.components.natural


def multiplied(q):
    whole, log_z = q.prod(-1)
    return whole.natural, log_z


def evenly(v):
    return mixture_of(v, np.array([0.5, 0.5]))


def started():
    return Mixture([0.5, 0.5], V(CENTERS, 10.0))


def fit_of(v):
    options = {"init": started(), "tol": 0, "max_iter": 60}
    return vmf.fit_mixture(KEY, rows_of(v), 2, sample_weight=weights_of(v), **options)


def summary(fit):
    return described(fit.mixture), fit.log_likelihood, fit.log_evidence, fit.aic, fit.bic


def two_steps(v):
    step = partial(vmf.em_step, x=rows_of(v), sample_weight=weights_of(v))
    return described(step(step(mixture_of(v))))


def online(v):
    state = vmf.online_step(vmf.online_init(mixture_of(v)), rows_of(v))
    return described(state.mixture), state.total_weight


def of_responsibilities(v):
    return S.of(rows_of(v), 1 + jnp.stack([weights_of(v), X @ v / 2], axis=1))


def of_labels(v):
    statistics = S.of_labels(rows_of(v), np.arange(len(X)) % 3 - 1, 2, weights_of(v))
    return statistics.distribution(tied=True).natural


def kmeans(v):
    fit = vmf.spherical_kmeans(KEY, rows_of(v), 2, init=CENTERS)
    return fit.centers, fit.similarity, fit.predict(X), fit.nearest(X, 2), described(fit.mixture)


def packed(v):
    index = np.indices(X.shape).reshape(2, -1).T
    return started().log_prob(vmf.pack(BCOO((rows_of(v).ravel(), index), shape=X.shape)))


def natural_step(v):
    q, optimizer = q_of(v), vmf.optax.natural_gradient(0.1)
    gradient = jax.grad(lambda p: -p.log_prob(CENTERS[0]).sum())(q_of(jnp.ones_like(v)))
    return optax.apply_updates(q, optimizer.update(gradient, optimizer.init(q), q)[0]).natural


def through_numpyro(v):
    q = vmf_numpyro.VonMisesFisher(v, 5 + total(v))
    return q.log_prob(CENTERS[0]), q.sample(KEY), q.entropy(), q.mean, q.mode, q.variance


def of_length(f):
    return Case(lambda v: f(total(v), 5), bad=(NAN, ON_SPHERE, OUTSIDE))


def of_concentration(f):
    return Case(lambda v: f(10 * total(v), 5), bad=(NAN, INFINITE, -OUTSIDE))


def of_mean(f):
    return Case(f, (ORIGIN,), (NAN, INFINITE, ON_SPHERE, OUTSIDE))


def of_q(f, smooth=True):
    """The distribution is a jit's argument, so that its leaves are read too."""
    compiled = jax.jit(lambda q: f(q))
    return Case(lambda v: compiled(q_of(v)), (ORIGIN,) * smooth)


def of_mixture(f, smooth=True, **options):
    compiled = jax.jit(lambda mixture: f(mixture))
    return Case(lambda v: compiled(mixture_of(v)), (ORIGIN,) * smooth, **options)


def _operator_cases():
    methods = {name: methodcaller(name) for name in ("diagonal", "trace", "logdet", "to_dense")}
    methods |= {
        "matvec": methodcaller("matvec", CENTERS[0]),
        "inverse": lambda a: a.inverse().trace(),
    }
    return {
        f"IdentityPlusRankOne.{name}": of_mean(lambda v, f=f: f(vmf.hessian(v)))
        for name, f in methods.items()
    }


def _distribution_cases():
    plain = "covariance", "variance", "stddev", "entropy", "kl_to_uniform"
    cases = {name: of_q(methodcaller(name)) for name in plain}
    cases |= {name: of_q(attrgetter(name)) for name in ("mean", "natural")}
    # The direction and κ have no derivative at η = 0.
    polar = "mean_direction", "concentration", "mode"
    cases |= {name: of_q(attrgetter(name), smooth=False) for name in polar}
    angles = "angle_cdf", "angle_sf", "angle_quantile"
    cases |= {name: of_q(methodcaller(name, 0.4), smooth=False) for name in angles}
    for name in "log_prob", "prob", "pairwise_log_prob":
        cases[name] = Case(lambda v, name=name: getattr(q_of(v), name)(v + CENTERS[0]), (ORIGIN,))
    for name in "kl_divergence", "cross_entropy", "pairwise_kl", "pairwise_log_overlap":
        f = getattr(V, name)
        cases[name] = of_q(lambda q, f=f: (f(q, other()), f(other(), q)))
    for name in "sample", "sample_and_log_prob":
        case = of_q(lambda q, name=name: getattr(q, name)(KEY, 2), smooth=False)
        cases[name] = case._replace(pathwise=False)
    cases |= {
        "log_mgf": Case(lambda v: q_of(v).log_mgf(v + 0.5 * CENTERS[0]), (ORIGIN,)),
        "pairwise_log_mgf": Case(lambda v: q_of(v).pairwise_log_mgf(-5 * v), (ORIGIN,)),
        "product": of_q(lambda q: (q.product(other())[0].natural, q.product(other())[1])),
        "prod": Case(lambda v: multiplied(mixture_of(v).components), (ORIGIN,)),
        "convolve": Case(lambda v: q_of(v).convolve(3 + total(v)).natural, (ORIGIN,)),
        "from_natural": Case(lambda v: V.from_natural(v).log_prob(CENTERS[0]), (ORIGIN,)),
        "from_mean": Case(lambda v: V.from_mean(v).log_prob(CENTERS[0]), (ORIGIN,)),
        "from_unconstrained": Case(lambda v: V.from_unconstrained(v).kl_to_uniform(), (ORIGIN,)),
        "uniform": Case(lambda v: V.uniform(3).log_prob(v), bad=(NAN, INFINITE, ORIGIN)),
        "fit": Case(
            lambda v: V.fit(rows_of(v), weights_of(v)).natural, bad=(NAN, ORIGIN), batched=False
        ),
    }
    return {f"VonMisesFisher.{name}": case for name, case in cases.items()}


def _mixture_cases():
    smooth = "weights", "log_weights", "mean", "means"
    cases = {name: of_mixture(attrgetter(name)) for name in smooth}
    for name in "mean_directions", "concentrations":
        cases[name] = of_mixture(attrgetter(name), smooth=False)
    for name in "log_prob", "responsibilities", "log_responsibilities":
        cases[name] = of_mixture(methodcaller(name, CENTERS[0]))
        # A single mixture takes other code than a batch does.
        cases[f"{name} (single)"] = of_mixture(methodcaller(name, X), batched=False)
    cases |= {
        "predict": of_mixture(methodcaller("predict", CENTERS[0]), differentiable=False),
        "nearest": Case(lambda v: mixture_of(v).nearest(X, 2), batched=False),
        "sample": Case(lambda v: evenly(v).sample(KEY, 3), pathwise=False),
        "sample_and_log_prob": Case(lambda v: evenly(v).sample_and_log_prob(KEY), pathwise=False),
        "expectation": of_mixture(lambda m: m.expectation(m.log_prob, KEY), False, pathwise=False),
        "moment_matched": Case(lambda v: mixture_of(v).moment_matched().natural, (ORIGIN,)),
        "moment_matched (uniform)": Case(
            lambda v: (
                Mixture([1, 2], V.from_natural(jnp.stack([v, -3 * v], -2)))
                .moment_matched()
                .entropy()
            ),
            (ORIGIN,),
        ),
        "components": of_mixture(lambda mixture: mixture.components.entropy()),
        "from_logits": Case(lambda v: Mixture.from_logits(v[..., :2], V(CENTERS, 2.0)).mean),
    }
    return {f"Mixture.{name}": case for name, case in cases.items()}


def whole(f, **options):
    """A function of all the rows, which takes one v at a time."""
    return Case(f, **{"batched": False, "slow": True} | options)


CASES = {
    **{name: of_length(getattr(vmf, name)) for name in ("psi", "dpsi", "d2psi")},
    **{name: of_concentration(getattr(vmf, name)) for name in ("phi", "dphi", "d2phi")},
    **{f"approx.{n}": of_length(getattr(approx, n)) for n in approx.__all__ if "psi" in n},
    "approx.dphi_perron": of_concentration(approx.dphi_perron),
    "dpsi (ode)": of_length(partial(vmf.dpsi, method="ode"))._replace(slow=True),
    "negative_entropy": of_mean(vmf.negative_entropy),
    "mean_to_natural": of_mean(vmf.mean_to_natural),
    "bregman_divergence": of_mean(lambda v: vmf.bregman_divergence(v, 0.3 * CENTERS[0] - v / 2)),
    "hessian": of_mean(lambda v: vmf.hessian(v).to_dense()),
    "variance_function": of_mean(lambda v: vmf.variance_function(v).matvec(v + 1)),
    "log_partition": Case(vmf.log_partition, (ORIGIN,)),
    "natural_to_mean": Case(vmf.natural_to_mean, (ORIGIN,)),
    **_operator_cases(),
    "VonMisesFisher": Case(lambda v: V(v, 9 * total(v)).mean, bad=(NAN, INFINITE, -OUTSIDE)),
    **_distribution_cases(),
    "confidence_cone": Case(
        lambda v: vmf.confidence_cone(X[:, None] + 3 + v, 0.9, 1 + weights_of(v)), batched=False
    ),
    "Mixture": Case(lambda v: Mixture(v[..., :2], 0.5 * CENTERS).mean, bad=(NAN, ORIGIN, -OUTSIDE)),
    **_mixture_cases(),
    "em_step": whole(two_steps, bad=(NAN, ORIGIN)),
    "online_step": whole(online),
    "fit_mixture": whole(lambda v: summary(fit_of(v)), bad=(NAN, ORIGIN)),
    "spherical_kmeans": whole(kmeans),
    "pack": whole(packed),
    "shard": whole(lambda v: started().log_prob(vmf.shard(rows_of(v)))),
    "SufficientStatistics": Case(
        lambda v: S(2 + v[..., 0], v).distribution().natural, (ORIGIN,), (NAN, -3 * OUTSIDE)
    ),
    "SufficientStatistics.means": Case(lambda v: (2 * S(1 + v[..., 0], v) - S(1, X[0]) / 2).means),
    "SufficientStatistics.of": whole(of_responsibilities, bad=(NAN, -OUTSIDE)),
    "SufficientStatistics.of_labels": whole(of_labels, bad=(NAN, -OUTSIDE)),
    "Mixture.statistics": whole(
        lambda v: described(mixture_of(v).statistics(rows_of(v), weights_of(v)).mixture()),
        bad=(NAN, ORIGIN),
    ),
    **{
        f"ode.{f.__name__}": of_length(lambda r, _, f=f: f(r, 4.5 + r))._replace(slow=True)
        for f in (ode.psi, ode.dpsi, ode.d2psi)
    },
    "ode.vector_field": Case(lambda v: ode.vector_field(v[..., 0], 0.5 + v[..., 1], 3 + v[..., 2])),
    "optax.natural_gradient": Case(natural_step, slow=True),
    "numpyro.VonMisesFisher": Case(through_numpyro, bad=(NAN, ORIGIN), pathwise=False),
}

# These names are used by the case that is named with them.
WALKED_BY = {
    "fit_mixture": ["MixtureFit", "MixtureFit.aic", "MixtureFit.bic"],
    "Mixture.predict": ["MixtureFit.predict"],
    "spherical_kmeans": [
        "KMeansFit",
        "KMeansFit.predict",
        "KMeansFit.nearest",
        "KMeansFit.mixture",
    ],
    "online_step": ["OnlineState", "online_init"],
    "hessian": ["IdentityPlusRankOne"],
    "SufficientStatistics": ["SufficientStatistics.distribution"],
    "Mixture.statistics": ["SufficientStatistics.mixture"],
}

# These give no array, or run in Python by design and say so when they are traced.
NOT_TRACED = [
    *(f"VonMisesFisher.{name}" for name in ("dim", "dtype", "batch_shape", "event_shape")),
    *(f"Mixture.{name}" for name in ("dim", "n_components", "batch_shape", "prune")),
    *(f"Mixture.{name}" for name in ("dtype", "event_shape")),
    "IdentityPlusRankOne.shape",
    "Selection",
    "Selection.n_components",
    "select_mixture",
    "stream",
    "compat.template",
    "compat.upgrade",
    "save",
    "load",
]
