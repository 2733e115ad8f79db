"""How close a default fit comes to the best optimum, on planted sets and on real directions.

The optimum is found in float64 by SciPy's L-BFGS-B on Bessel functions, from the generating model
and from random starts. It owes nothing to vmfjax, and leaves out the optima that have a component
of under eight rows.
"""

import argparse
import itertools
import warnings
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

import vmfjax as vmf
from bench import corpora, directions
from bench.timing import timed

KINDS = "side by side", "three in a row", "peak on a base", "peak beside another"
DIMS = 2, 3, 6, 16
ENOUGH = 0.1  # Nats in all.
MOST_PLAIN_STEPS = 5000


class Model(NamedTuple):
    weights: np.ndarray
    natural: np.ndarray


def planted(kind: str, dim: int, seed: int) -> tuple[np.ndarray, Model]:
    """2,000 to 10,000 rows. Distances are in standard deviations of the first component."""
    rng = np.random.default_rng([KINDS.index(kind), dim, seed])
    base, count = (dim - 1) * rng.uniform(2, 8), 2 if kind in KINDS[::2] else 3
    if kind in KINDS[:2]:
        kappa = 2 * base * rng.uniform(0.8, 1.25, count)
        places = np.cumsum(rng.uniform(1.8, 2.8, count))
    else:
        # In more dimensions, a smaller ratio of concentrations tells two components apart.
        sharper = 1 + rng.uniform(3, 12) / np.sqrt(dim - 1) / (1 + (dim > 3))
        kappa = base * np.array([1, sharper, rng.uniform(1.5, 3)])[:count]
        places = np.array([0, rng.uniform(0, 0.3), rng.uniform(2.2, 3.2)])[:count]
    angles = places / np.sqrt(kappa[0])
    plane = np.linalg.qr(rng.normal(size=(dim, 2)))[0].T
    axes = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
    weights = rng.dirichlet(np.full(count, 6))
    sizes = rng.multinomial(rng.integers(2000, 10_000), weights)
    parts = zip(axes, kappa, sizes, strict=True)
    x = np.concatenate([stats.vonmises_fisher(m, k).rvs(n, rng) for m, k, n in parts])
    return np.float32(x), Model(weights, kappa[:, None] * axes)


def likelihood(x: np.ndarray, model: Model) -> tuple[float, Model]:
    """The log-likelihood in all, and its gradient in the logits and the natural parameters."""
    order, kappa = x.shape[1] / 2 - 1, np.linalg.norm(model.natural, axis=1)
    bessel = special.ive(order, kappa)
    log_partition = np.log(bessel) + kappa - order * np.log(kappa) + (order + 1) * np.log(2 * np.pi)
    scores = model.natural @ x.T + (np.log(model.weights) - log_partition)[:, None]
    odds = np.exp(scores - (top := scores.max(axis=0)))
    shares = odds / (total := odds.sum(axis=0))
    counts = shares.sum(axis=1)
    means = (special.ive(order + 1, kappa) / bessel / kappa)[:, None] * model.natural
    slope = Model(counts - len(x) * model.weights, shares @ x - counts[:, None] * means)
    return (top + np.log(total)).sum(), slope


def climb(x: np.ndarray, start: Model) -> float:
    """The optimum that L-BFGS-B reaches; −∞ if a component ends on under eight rows."""
    count, scale = len(start.weights), np.linalg.norm(start.natural, axis=1, keepdims=True) ** 0.5

    def model(v: np.ndarray) -> Model:
        return Model(special.softmax(v[:count]), v[count:].reshape(count, -1) * scale)

    def loss(v: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = likelihood(x, model(v))
        return -value, -np.append(slope.weights, slope.natural * scale)

    first = np.append(np.log(start.weights), start.natural / scale)
    limits = {"maxiter": 2000, "maxcor": 40, "ftol": 1e-14, "gtol": 1e-5}
    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=limits)
    return -found.fun if model(found.x).weights.min() * len(x) >= 8 else -np.inf


def best_optimum(x: np.ndarray, truth: Model, n_random: int = 5) -> float:
    rng, count = np.random.default_rng(0), len(truth.weights)
    kappa = np.linalg.norm(truth.natural, axis=1).min() * rng.uniform(0.5, 2, (n_random, count, 1))
    others = [Model(np.full(count, 1 / count), k * rng.choice(x, count)) for k in kappa]
    return np.nanmax([climb(x, start) for start in (truth, *others)])


def in_double(x: np.ndarray) -> np.ndarray:
    return np.float64(x) / np.linalg.norm(np.float64(x), axis=1, keepdims=True)


def score(x: np.ndarray, mixture: vmf.Mixture) -> float:
    weights = np.float64(mixture.weights)
    natural = np.float64(mixture.concentrations)[:, None] * in_double(mixture.mean_directions)
    return likelihood(x, Model(weights / weights.sum(), natural))[0]


def plain_steps(x: np.ndarray, start: vmf.Mixture, goals: list[float]) -> list[int]:
    """The steps that plain EM takes in float64 to each of these log-likelihoods, which rise."""
    history: list[float] = []
    with jax.enable_x64(True):
        while len(history) < MOST_PLAIN_STEPS and max(history, default=-np.inf) < goals[-1]:
            fit = vmf.fit_mixture(jax.random.key(0), x, start.n_components, init=start, tol=0)
            start = fit.mixture
            history.extend(len(x) * np.asarray(fit.history))
    return [min(int(np.searchsorted(history, goal)) + 1, MOST_PLAIN_STEPS) for goal in goals]


def measure(kind: str, dim: int, seed: int) -> tuple[float, ...]:
    """The shortfall, convergence, and the steps of both methods to the fit's end and near it."""
    x, truth = planted(kind, dim, seed)
    key, count, exact = jax.random.key(seed), len(truth.weights), in_double(x)
    fit = vmf.fit_mixture(key, x, count)
    reached, history = score(exact, fit.mixture), len(x) * np.float64(fit.history)
    start = vmf.fit_mixture(key, x, count, max_iter=0).mixture
    plain = plain_steps(exact, start, [reached - ENOUGH, reached - 1e-6])
    near = 1 + np.argmax(history > history[-1] - ENOUGH)
    return best_optimum(exact, truth) - reached, fit.converged, fit.n_iter, plain[1], near, plain[0]


def report(name: str, rows: list[tuple[float, ...]]) -> None:
    short, converged, steps, plain, near, plain_near = np.array(rows, float).T
    print(
        f"{name:28} {np.sum(short < ENOUGH):3} of {len(short)} within {ENOUGH} nats (worst "
        f"{short.max():.2g}), {converged.sum():.0f} converged | steps {np.median(steps):.0f}, "
        f"plain {np.median(plain):.0f}, median ratio {np.median(plain / steps):.1f} | to within "
        f"{ENOUGH} nats {np.median(near):.0f}, plain {np.median(plain_near):.0f}, median ratio "
        f"{np.median(plain_near / near):.1f}",
        flush=True,
    )


def many(count: int, dim: int, seed: int) -> tuple[np.ndarray, Model]:
    """3,000 rows from components in random directions, which overlap and differ in κ."""
    rng = np.random.default_rng([count, dim, seed])
    kappa = 1.5 * (dim - 1) * count ** (2 / (dim - 1)) * np.exp(0.8 * rng.normal(size=count))
    places, weights = in_double(rng.normal(size=(count, dim))), rng.dirichlet(np.full(count, 4))
    parts = zip(places, kappa, rng.multinomial(3000, weights), strict=True)
    x = np.concatenate([stats.vonmises_fisher(m, k).rvs(n, rng) for m, k, n in parts])
    return np.float32(x), Model(weights, kappa[:, None] * places)


def searched_optimum(x: np.ndarray, count: int, n_starts: int) -> float:
    """The best of many climbs from random rows, with κ from the rows' own to far tighter."""
    rng, own = np.random.default_rng(0), stats.vonmises_fisher.fit(x)[1]
    kappa = (own + 1) * np.exp(rng.uniform(0, 6 / np.sqrt(x.shape[1] - 1), (n_starts, count, 1)))
    starts = (Model(np.full(count, 1 / count), k * rng.choice(x, count)) for k in kappa)
    return np.nanmax([climb(x, start) for start in starts])


def best_of_many_fits(x: np.ndarray, count: int) -> float:
    """Random climbs fall far short on these sets, so the reference is the best of 32 searches."""
    fit = vmf.fit_mixture(jax.random.key(100), x, count, n_init=32)
    return score(in_double(x), fit.mixture)


def shortfalls(name: str, cases: list[tuple[np.ndarray, int, float]], efforts: list[float]) -> None:
    """Eight keys for each case of rows, K and optimum. A fit at the cap counts as far short."""
    for effort in efforts:
        short, ratios = [], []
        for x, count, best in cases:
            fit = partial(vmf.fit_mixture, x=x, n_components=count, effort=effort)
            runs = [timed(partial(fit, jax.random.key(seed))) for seed in range(8)]
            short += [
                np.inf if f.at_cap.any() else best - score(in_double(x), f.mixture) for f, _ in runs
            ]
            peer = GaussianMixture(count, covariance_type="spherical", random_state=0)
            ratios.append(
                np.median([t for _, t in runs]) / timed(lambda p=peer, x=x: p.fit(x).n_iter_)[1]
            )
        print(
            f"{name}, effort={effort}: of {len(short)} fits, {np.mean(np.less(short, 1)):.1%} are "
            f"within 1 nat, {np.mean(np.greater(short, 10)):.1%} are over 10 short, and "
            f"{np.mean(np.less(short, -1)):.1%} are better; median {np.median(short):.1f} short | "
            f"median time {np.median(ratios):.1f} x GaussianMixture's",
            flush=True,
        )


def overlapping(seeds: range) -> None:
    results = {case: measure(*case) for case in itertools.product(KINDS, DIMS, seeds)}
    for group in *KINDS, *DIMS:
        rows = [row for case, row in results.items() if group in case[:2]]
        report(group if group in KINDS else f"D = {group}", rows)
    report("all", list(results.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "few", "many", "published", "others", "harder"
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 8), metavar=("FIRST", "END"))
    parser.add_argument("--efforts", type=float, nargs="+", default=[1, 2])
    parser.add_argument("--starts", type=int, default=60, help="for the optima of the other sets")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The concentration")
    if "few" in args.only:
        overlapping(range(*args.seeds))
    for count in (6, 12) * ("many" in args.only):
        sets = [many(count, dim, args.seeds[0] + seed) for dim in DIMS for seed in range(2)]
        cases = [(x, count, best_optimum(in_double(x), truth)) for x, truth in sets]
        shortfalls(f"planted, K = {count}", cases, args.efforts)
    if "published" in args.only:
        cases = [(x, count, best) for (_, x, count), best in directions.published()]
        shortfalls("published directions", cases, args.efforts)
    if "others" in args.only:
        sets = [(x, count) for _, x, count in directions.others()]
        cases = [(x, k, searched_optimum(in_double(x), k, args.starts)) for x, k in sets]
        shortfalls("cities and digits", cases, args.efforts)
    for count in (3, 6, 12) * ("harder" in args.only):
        sets = [(x, k) for _, x, k in directions.harder() if k == count]
        cases = [(x, k, best_of_many_fits(x, k)) for x, k in sets]
        shortfalls(f"other real sets, K = {count}", cases, args.efforts)


if __name__ == "__main__":
    corpora.run(main)
