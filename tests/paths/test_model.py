"""Every pair of the things that a mixture may be asked to be, against the reference."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp

import vmfjax as vmf
from tests.helpers import KEY, close, planted, unit
from tests.paths import reference
from tests.paths.checks import covering, model_of

pytestmark = [
    pytest.mark.usefixtures("light"),
    pytest.mark.filterwarnings("ignore:The concentration.*max_concentration="),
]

CONSTRAINTS = {
    "prior": ["no prior", "shared", "labelled", "partly labelled"],
    "shrinkage": [None, 0, 9],
    "background": [False, True],
    "kappa": ["free", "tied", "fixed", "each fixed", "capped"],
    "equal_weights": [False, True],
    "scale": [None, 1, 1e-4, 1e4],  # Of the weights, and with them of all imagined rows.
    "assignment": ["soft", "hard"],
}
PLACES = {"host": np.asarray, "sparse": sp.csr_array, "stream": vmf.stream}
COMPILED = {"mesh": vmf.shard, "jit": np.asarray}


def all_cases():
    def dealt(places):
        settings = [{"dim": 3, "dtype": "float32"}, {"dim": 40, "dtype": "float64"}]
        settings += [{"dim": 40, "dtype": "float32"}, {"dim": 3, "dtype": "float64"}]
        return [own | {"place": place} for own in settings for place in places]

    # Only a free κ feels the shrinkage, so with it all the pairs are met once more.
    some = CONSTRAINTS | {"kappa": ["free"], "shrinkage": [None, 9], "assignment": ["soft"]}
    yield from covering(CONSTRAINTS, dealt=dealt(PLACES))
    yield from covering(some, dealt=dealt(PLACES)[::-1])
    few = {
        "prior": ["no prior", "labelled"],
        "shrinkage": [9],
        "scale": [1e-4],
        "kappa": ["free", "tied"],
    }
    yield from covering(some | few, dealt=dealt(COMPILED))


class Problem:
    """Three clusters that differ in size and spread, with outliers if there is a background."""

    def __init__(self, case):
        dim, background, rng = case["dim"], case["background"], np.random.default_rng(1)
        kappa, self.count = np.array([40.0, 80, 160]) * dim**0.6, 3 + background
        x, labels, centers = planted(dim, (200, 120, 60), kappa, seed=4)
        known = x[:24], np.eye(self.count)[labels[:24]]
        self.x = np.r_[x[24:], rng.normal(size=(90 * background, dim))].astype(case["dtype"])
        self.centers, scale = centers, case["scale"] or 1
        self.weight = (
            scale * rng.integers(1, 4, len(self.x)) if case["scale"] else np.ones(len(self.x))
        )
        shares = {
            "no prior": 0 * known[1],
            "shared": np.full_like(known[1], 0.02),
            "labelled": known[1],
            "partly labelled": known[1] * (np.arange(self.count) == 1),
        }[case["prior"]]
        self.prior = scale * shares.sum(axis=0), scale * shares.T @ known[0]
        self.options = {
            "free": {},
            "tied": {"tied": True},
            "fixed": {"concentration": kappa[0]},
            "each fixed": {"concentration": np.r_[kappa, [0] * background]},
            "capped": {"max_concentration": 0.7 * kappa[2]},
        }[case["kappa"]] | {name: case[name] for name in ("background", "equal_weights")}
        if case["shrinkage"] is not None:
            self.options["shrinkage"] = scale * case["shrinkage"]
        directions = np.r_[centers, centers[:1]][: self.count] + 0.2 / dim**0.5
        rough = np.r_[kappa / 8, [0] * background].astype(case["dtype"])
        components = vmf.VonMisesFisher(directions.astype(case["dtype"]), rough)
        self.rough, self.hard = (
            vmf.Mixture(np.arange(2, 2 + self.count), components),
            case["assignment"] == "hard",
        )

    def assert_step(self, new, old, tol, prior=(0, 0)):
        """`new` is the step of EM from `old`."""
        table = reference.scores(unit(self.x), model_of(old))
        shares = self.weight[:, None] * reference.responsibilities(table, self.hard)
        clusters = reference.with_prior(reference.clusters(unit(self.x), shares), *prior)
        weights, directions, gaps = reference.m_step(clusters, **self.options)
        found = model_of(new)
        close(found.weights, weights, tol)
        close(found.directions[:3], directions[:3], atol=tol)
        close(reference.law(found.kappa, new.dim)[1], gaps, tol)


def results(case, problem, rows):
    """A fit with its densities, and a step by each of the ways to take one."""
    options, rough, weight = (
        problem.options,
        problem.rough,
        problem.weight if case["scale"] else None,
    )
    counts, sums = (np.asarray(a, case["dtype"]) for a in problem.prior)
    prior = vmf.SufficientStatistics(counts, sums)
    given = {"no prior": None, "shared": prior[0]}.get(case["prior"], prior)
    common = options | {"assignment": case["assignment"], "sample_weight": weight}
    fit = vmf.fit_mixture(KEY, rows, problem.count, prior=given, **common)
    steps = {"em_step": vmf.em_step(rough, rows, **common)}
    steps["online"] = vmf.online_step(vmf.online_init(rough), rows, **common).mixture
    if not (problem.hard or case["background"]):
        own = {name: value for name, value in options.items() if name != "background"}
        steps["statistics"] = (rough.statistics(rows, weight) + prior).mixture(**own)
    return fit, fit.mixture.log_prob(rows), steps


@pytest.mark.parametrize(
    "case", list(all_cases()), ids=lambda case: "-".join(map(str, case.values()))
)
def test_every_pair_of_constraints(case):
    with jax.enable_x64(case["dtype"] == "float64"):
        problem, tol = Problem(case), 1e-4 if case["dtype"] == "float32" else 1e-9

        def run(rows):
            return results(case, problem, rows)

        rows = (PLACES | COMPILED)[case["place"]](problem.x)
        fit, log_prob, steps = (jax.jit(run) if case["place"] == "jit" else run)(rows)
        for name, step in steps.items():
            problem.assert_step(
                step, problem.rough, tol, problem.prior if name == "statistics" else (0, 0)
            )
        assert fit.converged
        problem.assert_step(fit.mixture, fit.mixture, 2e-3, problem.prior)
        check_summary(case, problem, fit, log_prob, 10 * tol)


@pytest.mark.parametrize("kappa", CONSTRAINTS["kappa"])
@pytest.mark.parametrize("background", [False, True])
def test_a_given_start_obeys_the_model(kappa, background):
    case = dict.fromkeys(CONSTRAINTS) | {"dim": 3, "dtype": "float32", "prior": "no prior"}
    problem = Problem(
        case | {"kappa": kappa, "background": background, "equal_weights": background}
    )
    count, options = problem.count, problem.options | {"min_weight": 0.02 * (not background)}
    given = vmf.VonMisesFisher(problem.rough.mean_directions, np.geomspace(1e4, 10, count))
    init = vmf.Mixture(np.r_[np.ones(count - 1), 0.01], given)
    found = vmf.fit_mixture(KEY, problem.x, count, init=init, max_iter=0, **options)
    model, own = model_of(found.mixture), np.float64(given.concentration)
    # A variance is about 1/(D + κ), and a tied κ has the mean variance.
    pooled = 1 / np.mean(1 / (3 + own[: count - 1])) - 3
    expected = np.minimum(options.get("concentration", own), options.get("max_concentration", 1e9))
    expected = np.resize(pooled if kappa == "tied" else expected, count)
    close(model.kappa, expected * (np.arange(count) < 3), 1e-5)
    close(model.weights, [0.25] * 4 if background else [0.5, 0.5, 0], 1e-6)
    close(
        found.log_likelihood,
        logsumexp(reference.scores(unit(problem.x), model), axis=1).mean(),
        1e-5,
    )
    again = vmf.fit_mixture(KEY, problem.x, count, init=found.mixture, max_iter=0, **options)
    close(again.mixture.concentrations, model.kappa)


def check_summary(case, problem, fit, log_prob, tol):
    found, shares = model_of(fit.mixture), problem.weight / problem.weight.sum()
    cosines = found.directions[:3] @ problem.centers.T
    has_order = case["prior"] == "labelled" or case["kappa"] == "each fixed"
    assert (np.diagonal(cosines) if has_order else cosines.max(axis=0)).min() > 0.98
    table = reference.scores(unit(problem.x), found)
    close(log_prob, density := logsumexp(table, axis=1), tol, tol)
    close(fit.log_likelihood, shares @ density, atol=tol)
    # The prior's rows count under their own components.
    (counts, sums), at_mode = problem.prior, np.diagonal(reference.scores(found.directions, found))
    imagined = counts @ at_mode - found.kappa @ (counts - np.vecdot(sums, found.directions))
    objective = shares @ (table.max(axis=1) if problem.hard else density)
    close(fit.history[-1], objective + imagined / problem.weight.sum(), atol=tol)
    n_kappas = {"free": 3, "capped": 3, "tied": 1}.get(case["kappa"], 0)
    n_weights = (problem.count - 1) * (not case["equal_weights"])
    assert fit.n_parameters == 3 * (case["dim"] - 1) + n_kappas + n_weights
