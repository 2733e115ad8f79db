"""Reference values from mpmath. They use quadrature of the density: no ODE and no series."""

from functools import cache
from typing import NamedTuple

import mpmath as mp

mp.mp.dps = 32


class Exact(NamedTuple):
    kappa: mp.mpf
    log_normalizer: mp.mpf  # φ(κ) − φ(0)
    r: mp.mpf
    circular_variance: mp.mpf  # 1 − r
    variance: mp.mpf
    skew: mp.mpf  # φ‴

    @property
    def kl(self):
        return self.kappa * self.r - self.log_normalizer


def log_area(dim):
    return mp.log(2) + dim * mp.log(mp.pi) / 2 - mp.loggamma(mp.mpf(dim) / 2)


@cache
def _rule():
    return mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(5, mp.mp.prec)  # 48 points


def _grid(edges):
    for a, b in zip(edges, edges[1:]):  # noqa: B905, RUF007
        for node, weight in _rule():
            yield (a + b) / 2 + (b - a) / 2 * node, abs(b - a) / 2 * weight


def _log_density(angle, kappa, dim):
    return -2 * kappa * mp.sin(angle / 2) ** 2 + (dim - 2) * mp.log(mp.sin(angle))


def _from_series(kappa, dim):
    """For small κ: the power series of E exp(κw) under the uniform law, and its derivatives."""
    sums, term = [mp.mpf(0)] * 4, mp.mpf(1)
    for n in range(2, 62, 2):
        term /= n * (dim + n - 2)
        for order in range(min(n, 3) + 1):
            sums[order] += term * mp.ff(n, order) * kappa ** (n - order)
    r, second, third = (s / (1 + sums[0]) for s in sums[1:])
    skew = third - 3 * second * r + 2 * r**3
    return Exact(kappa, mp.log1p(sums[0]), r, 1 - r, second - r * r, skew)


@cache
def at_kappa(kappa, dim):
    kappa = mp.mpf(kappa)
    if kappa**2 < 4 * dim:
        return _from_series(kappa, dim)
    mode = mp.acos(2 * kappa / (dim - 2 + mp.hypot(dim - 2, 2 * kappa)))
    width = 1 / mp.sqrt(mp.hypot(kappa, dim))
    edges = sorted({min(max(mode + k * width, 0), mp.pi) for k in (-18, -5, 0, 5, 18)})
    top = _log_density(mode + width / 8, kappa, dim)
    points = [
        (2 * mp.sin(t / 2) ** 2, w * mp.exp(_log_density(t, kappa, dim) - top))
        for t, w in _grid(edges)
    ]
    total = mp.fsum(p for _, p in points)
    short = mp.fdot(points) / total
    variance, skew = (mp.fsum((short - v) ** n * p for v, p in points) / total for n in (2, 3))
    log_normalizer = kappa + top + mp.log(total) + log_area(dim - 1) - log_area(dim)
    return Exact(kappa, log_normalizer, 1 - short, short, variance, skew)


@cache
def at_length(r, dim):
    r = mp.mpf(r)
    kappa = r * (dim - r * r) / (1 - r * r)
    for _ in range(20):
        exact = at_kappa(kappa, dim)
        step = (exact.r - r if r < 0.5 else 1 - r - exact.circular_variance) / exact.variance
        if abs(step) <= 1e-20 * kappa:
            return exact
        kappa -= step
    raise ArithmeticError(f"no convergence at r={r}, dim={dim}")


@cache
def dw_dkappa(angle, kappa, dim):
    """The derivative of w = cos(angle) at a fixed quantile."""
    angle, short = mp.mpf(angle), at_kappa(kappa, dim).circular_variance
    pole = 0 if 2 * mp.sin(angle / 2) ** 2 < short else mp.pi
    edges = [angle] + [angle + (pole - angle) / 8**k for k in range(9, -1, -1)]
    here = _log_density(angle, kappa, dim)
    return mp.sin(angle) * mp.fsum(
        w * abs(short - 2 * mp.sin(t / 2) ** 2) * mp.exp(_log_density(t, kappa, dim) - here)
        for t, w in _grid(edges)
    )


def _integral_to_pole(angle, pole, kappa, dim):
    """The log of ∫ exp(`_log_density`), on panels that double in width away from `angle`."""
    here, span = _log_density(angle, kappa, dim), pole - angle
    slope = abs((dim - 2) / mp.tan(angle) - kappa * mp.sin(angle))
    step = min(8 / (slope + mp.sqrt(kappa + dim)), abs(span))
    edges = [angle]
    while edges[-1] != pole and _log_density(edges[-1], kappa, dim) > here - 60:
        edges.append(pole if step >= abs(span) else angle + mp.sign(span) * step)
        step *= 3
    return here + mp.log(
        mp.fsum(w * mp.exp(_log_density(t, kappa, dim) - here) for t, w in _grid(edges))
    )


@cache
def angle_law(angle, kappa, dim):
    """The angle's CDF, survival function and density. Each tail is accurate where it is small."""
    angle, kappa, exact = mp.mpf(angle), mp.mpf(kappa), at_kappa(kappa, dim)
    log_total = exact.log_normalizer - kappa + log_area(dim) - log_area(dim - 1)
    inward = 2 * mp.sin(angle / 2) ** 2 < exact.circular_variance
    tail = mp.exp(_integral_to_pole(angle, 0 if inward else +mp.pi, kappa, dim) - log_total)
    density = mp.exp(_log_density(angle, kappa, dim) - log_total)
    return (tail, 1 - tail, density) if inward else (1 - tail, tail, density)
