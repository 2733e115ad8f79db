"""A planted problem, the places where it can be fitted, and what must hold of the results."""

import copy
import itertools
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax, logsumexp

import vmfjax as vmf
from tests.helpers import KEY, at_offset, close
from tests.paths import reference
from tests.paths.reference import Model, unit


def covering(factors, is_possible=lambda _: True, dealt=({},)):
    """Few cases in which every possible pair of values occurs. Each gets the next of `dealt`."""
    cases = [dict(zip(factors, v, strict=True)) for v in itertools.product(*factors.values())]
    cases = [case for case in cases if any(is_possible(case | more) for more in dealt)]
    cases = [(case, set(itertools.combinations(case.items(), 2))) for case in cases]
    missing, turn = set().union(*(own for _, own in cases)), itertools.cycle(dealt)
    while missing:
        more = next(turn)
        possible = ((case | more, own) for case, own in cases if is_possible(case | more))
        case, own = max(possible, key=lambda entry: len(entry[1] & missing))
        missing -= own
        yield case


@dataclass(frozen=True)
class Case:
    shape: tuple[int, int, int]  # N, D and K.
    rows: str = "dense"
    dtype: str = "float32"
    model: str = "soft"
    weights: str = "unweighted"
    spread: str = "broad"
    place: str = "host"
    start: str = "default"
    options: dict = field(default_factory=dict)
    seed: int = 0

    def __str__(self):
        words = self.place, self.rows, self.dtype, self.model, self.weights, self.spread, self.start
        return "-".join([*words, "x".join(map(str, self.shape)), *self.options])


class Problem:
    """Separate clusters of unequal sizes and spreads, and a `rough` mixture that blurs them."""

    def __init__(self, case):
        (n_rows, dim, count), rng = case.shape, np.random.default_rng(case.seed)
        self.eps = float(np.finfo(case.dtype).eps)
        kept = (rng.random((count, dim)) < 0.6) | (np.arange(dim) < 3) | (case.rows != "sparse")
        centers = rng.normal(size=(count, dim))
        if case.spread == "tight":  # Two groups of clusters, each of which a product sees as one.
            kept, groups = kept[np.arange(count) % 2], centers[np.arange(count) % 2]
            centers = unit(groups * kept) + self.eps**0.45 * unit(centers)
        centers = unit(centers * kept)
        apart = reference.squared_distances(centers, centers) + np.eye(count)
        nearest = min(apart.min(), 1 if case.spread == "broad" else self.eps**0.9)
        self.sigma = (nearest / (80 + 3 * dim)) ** 0.5

        self.labels = rng.permutation(np.arange(n_rows) % (count + count // 2) % count)
        spreads = self.sigma * rng.uniform(0.8, 1.2, count)
        noise = rng.normal(size=(n_rows, dim)) * (spreads[:, None] * kept)[self.labels]
        directions = unit(centers + nearest**0.5 / 8 * unit(rng.normal(size=centers.shape)) * kept)
        weights, kappa = rng.uniform(1, 1.3, count), rng.uniform(6, 6.1, count) / nearest
        rough = vmf.VonMisesFisher(directions.astype(case.dtype), kappa.astype(case.dtype))
        self.rough = vmf.Mixture(weights.astype(case.dtype), rough)

        lengths = 2.0 ** rng.integers(-3, 4, (n_rows, 1))
        self.x = ((centers[self.labels] + noise) * lengths).astype(case.dtype)
        choices = {"repeats": rng.integers(4, size=n_rows), "shares": rng.uniform(0.5, 3, n_rows)}
        self.weight = choices.get(case.weights, np.ones(n_rows)).astype(case.dtype).astype(float)
        self.unit = unit(self.x)
        # The error of a mean over the rows, in units of a cluster's spread.
        self.tol = 100 * self.eps + 4 * self.eps / self.sigma + 1e-12
        # The error of a log density. A product loses κ × eps, and a distance loses √κ × eps.
        plain = min(self.sigma**-2, 2 * min(dim, 100) / (4 * self.eps**0.5))
        wide = case.rows == "sparse" and dim > 64
        self.nats = self.tol * (dim + 10) + 8 * self.eps * (self.sigma**-2 if wide else plain)


def model_of(mixture):
    weights, kappa = np.float64(mixture.weights), np.float64(mixture.concentrations)
    return Model(weights, unit(mixture.mean_directions), kappa)


def everything(case, key, rows, weight, labels, rough):
    """A fit, and each other pass over the rows."""
    count, init = case.shape[2], rough if case.start == "given" else "anneal"
    if case.model == "kmeans":
        fit = vmf.spherical_kmeans(key, rows, count, init=init, sample_weight=weight)
        classes = vmf.SufficientStatistics.of_labels(rows, labels, count, weight)
        return (
            fit,
            fit.nearest(rows, min(count, 2)),
            classes,
            vmf.SufficientStatistics.of(rows, weight),
        )
    options = {"assignment": case.model, "sample_weight": weight, **case.options}
    fit = vmf.fit_mixture(key, rows, count, init=init, **options)
    passes = fit.mixture.log_prob(rows), vmf.em_step(rough, rows, **options)
    if case.model == "hard":
        return fit, *passes, rough.predict(rows)
    return (
        fit,
        *passes,
        (
            rough.responsibilities(rows),
            rough.statistics(rows, weight),
            fit.mixture.log_responsibilities(rows),
        ),
    )


def results(case, problem):
    """`everything`, where the case says. The caller's arrays must not change, nor matter later."""
    x = {"dense": at_offset, "columns": np.asfortranarray, "sparse": sp.csr_array}[case.rows](
        problem.x.copy()
    )
    weight = None if case.weights == "unweighted" else at_offset(problem.weight.astype(case.dtype))
    labels, rough = at_offset(np.int32(problem.labels)), problem.rough
    arrays = [a for a in (x.data if sp.issparse(x) else x, weight, labels) if a is not None]
    before, run, rows = copy.deepcopy(arrays), partial(everything, case), x
    if case.place == "stream":
        rows = vmf.stream(x, len(labels) // 3 + 1)
    elif "mesh" in case.place:
        rows = vmf.shard(x)
    elif case.place in ("jit", "vmap"):
        rows = vmf.pack(x) if sp.issparse(x) else jax.numpy.array(x)
    if case.place == "vmap":  # The second member has the weights that are checked.
        both = None if weight is None else np.stack([weight[::-1], weight])
        run = jax.jit(jax.vmap(run, (0, None, 0, None, None)))
        found = jax.block_until_ready(run(jax.random.split(KEY), rows, both, labels, rough))
        found = jax.tree.map(lambda a: np.asarray(a)[1], found)
    elif "jit" in case.place:
        found = jax.block_until_ready(jax.jit(run)(KEY, rows, weight, labels, rough))
    else:
        found = run(KEY, rows, weight, labels, rough)
    for now, then in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(now, then)
        now[...] = 0
    return found


def check(case):
    with jax.enable_x64(case.dtype == "float64"):
        problem = Problem(case)
        found = results(case, problem)
        floats = {a.dtype.name for a in jax.tree.leaves(found) if a.dtype.kind == "f"}
        assert floats == {case.dtype}
        (check_kmeans if case.model == "kmeans" else check_mixture)(case, problem, *found)
        return found[0]


def check_planted(problem, labels):
    """The clusters are the planted ones, but for a few rows on their borders."""
    table = np.zeros((problem.labels.max() + 1,) * 2)
    np.add.at(table, (problem.labels, labels), problem.weight)
    assert sorted(table.argmax(axis=1)) == list(range(len(table)))
    assert table.max(axis=1).sum() > 0.995 * table.sum()


def check_sums(problem, stats, shares):
    counts = shares.sum(axis=0)
    close(stats.counts, counts, problem.tol + problem.nats / 30)
    close(
        stats.sums, shares.T @ problem.unit, atol=(problem.tol + problem.nats / 30) * counts.max()
    )


def check_step(case, problem, mixture, table, slack):
    """`mixture` is within `slack` of the M-step that follows from a `table` of scores."""
    shares = problem.weight[:, None] * reference.responsibilities(table, case.model == "hard")
    weights, directions, gaps = reference.m_step(
        reference.clusters(problem.unit, shares), **case.options
    )
    found = model_of(mixture)
    close(found.weights, weights, slack)
    assert (np.linalg.norm(found.directions - directions, axis=1) < slack * gaps**0.5).all()
    close(reference.law(found.kappa, case.shape[1])[1], gaps, slack)


def check_fit(case, problem, fit):
    """It returns the reference's scores under the fit."""
    weight, total = problem.weight, problem.weight.sum()
    table = reference.scores(problem.unit, model_of(fit.mixture))
    density = logsumexp(table, axis=1)
    assert fit.converged and not fit.at_cap.any()
    check_planted(problem, table.argmax(axis=1))
    close(fit.total_weight, total, 100 * problem.eps)
    objective = table.max(axis=1) if case.model == "hard" else density
    close(fit.log_likelihood, weight @ density / total, atol=problem.nats)
    close(fit.history[-1], weight @ objective / total, atol=problem.nats)
    check_step(case, problem, fit.mixture, table, 1e-3 + problem.nats)  # It is a fixed point.
    return table


def check_mixture(case, problem, fit, log_prob, step, last):
    weight = problem.weight
    fitted = check_fit(case, problem, fit)
    close(log_prob, logsumexp(fitted, axis=1), atol=problem.nats)
    table = reference.scores(problem.unit, model_of(problem.rough))
    check_step(case, problem, step, table, problem.nats)
    if case.model == "hard":
        close(last, table.argmax(axis=1))
    else:
        shares = reference.responsibilities(table)
        close(last[2], log_softmax(fitted, axis=1), problem.nats, problem.nats)
        close(last[0], shares, atol=problem.nats)
        close(np.float64(last[1].counts).sum(), weight.sum(), 100 * problem.eps)
        check_sums(problem, last[1], weight[:, None] * shares)


def check_kmeans(case, problem, fit, nearest, classes, whole):
    weight, centers = problem.weight, unit(fit.centers)
    distances = reference.squared_distances(problem.unit, centers)
    labels, (index, cosines) = distances.argmin(axis=1), map(np.asarray, nearest)
    assert fit.converged
    check_planted(problem, labels)
    close([fit.labels, index[:, 0]], [labels] * 2)
    mean = 1 - weight @ distances.min(axis=1) / weight.sum() / 2
    close([fit.similarity, fit.history[-1]], mean, atol=30 * problem.eps)
    ranked = 1 - np.sort(distances)[:, : index.shape[1]] / 2
    close(
        [cosines, 1 - np.take_along_axis(distances, index, 1) / 2],
        [ranked] * 2,
        atol=30 * problem.eps,
    )
    members = weight[:, None] * np.eye(len(centers))[labels]
    errors = np.linalg.norm(centers - unit(members.T @ problem.unit), axis=1)
    assert errors.max() < problem.nats * problem.sigma
    check_sums(problem, classes, weight[:, None] * np.eye(len(centers))[problem.labels])
    check_sums(problem, whole, weight)
