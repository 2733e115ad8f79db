"""EM in float64 NumPy, from the definitions. It imports nothing from vmfjax.

A cluster's spread is held as its gap, which is 1 − the length of its mean. Distances are taken by
subtraction, so that tight clusters keep their digits.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logsumexp, softmax


class Model(NamedTuple):
    weights: np.ndarray
    directions: np.ndarray
    kappa: np.ndarray


class Clusters(NamedTuple):
    counts: np.ndarray
    sums: np.ndarray
    gaps: np.ndarray


def unit(x):
    x = np.asarray(x, float)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def law(kappa, dim):
    """For each κ, the log density at the mode, and the gap."""
    # With s = log tan(angle / 2), the angle's density is smooth on the whole line, and the
    # trapezoid rule is exact to rounding.
    step = min(0.05, 0.3 / dim**0.5)
    s = np.arange(-70 / step, 40 / step) * step
    versine, log_sine = 2 * expit(2 * s), np.log(2) - np.logaddexp(s, -s)
    terms = (dim - 1) * log_sine - np.multiply.outer(kappa, versine)
    equator = np.log(2) + (dim - 1) / 2 * np.log(np.pi) - gammaln((dim - 1) / 2)
    return -logsumexp(terms, axis=-1) - np.log(step) - equator, softmax(terms, axis=-1) @ versine


def squared_distances(x, points):
    return np.stack([np.einsum("nd,nd->n", d := x - point, d) for point in points], axis=1)


def scores(x, model):
    """log(weight × density), for each unit row and each component."""
    with np.errstate(divide="ignore"):
        at_mode = np.log(model.weights) + law(model.kappa, x.shape[1])[0]
    return at_mode - model.kappa / 2 * squared_distances(x, model.directions)


def responsibilities(table, hard=False):
    return np.eye(table.shape[1])[table.argmax(axis=1)] if hard else softmax(table, axis=1)


def clusters(x, shares):
    """The clusters in which each unit row counts with its row of `shares`."""
    counts, sums = shares.sum(axis=0), shares.T @ x
    means = sums / np.maximum(counts, 1e-300)[:, None]
    variances = (shares * squared_distances(x, means)).sum(axis=0) / np.maximum(counts, 1e-300)
    return Clusters(counts, sums, variances / (1 + np.linalg.norm(means, axis=1)))


def with_prior(found, counts, sums):
    """The clusters, and the imagined rows that have these statistics."""
    counts, sums = found.counts + counts, found.sums + sums
    return Clusters(counts, sums, 1 - np.linalg.norm(sums, axis=1) / counts)


def m_step(
    found,
    tied=False,
    equal_weights=False,
    background=False,
    shrinkage=0,
    concentration=None,
    max_concentration=None,
):
    """The weights, directions and gaps that suit these clusters. `shrinkage` may be a vector."""
    counts, (count, dim) = found.counts, found.sums.shape
    pooled = np.average(found.gaps[: count - background], weights=counts[: count - background])
    gaps = (counts * found.gaps + shrinkage * pooled) / (counts + shrinkage)
    gaps = np.full(count, pooled) if tied else gaps
    if max_concentration is not None:
        gaps = np.maximum(gaps, law(max_concentration, dim)[1])
    if concentration is not None:
        gaps = law(np.resize(concentration, count), dim)[1]
    gaps[count - background :] = 1
    weights = np.full(count, 1 / count) if equal_weights else counts / counts.sum()
    return weights, unit(found.sums), gaps
