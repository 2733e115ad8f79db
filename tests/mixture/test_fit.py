from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import ive
from sklearn.metrics import adjusted_rand_score

import vmfjax as vmf
from tests.helpers import KEY, all_finite, by_dtype, close, planted, same_mixture, unit

pytestmark = pytest.mark.usefixtures("light")

fit = partial(vmf.fit_mixture, KEY, n_components=3)


@pytest.mark.parametrize("tied", [False, True])
def test_likelihood_climbs_and_is_that_of_the_result(dtype, x, tied):
    result = fit(dtype(x), init="random", tied=tied, tol=0, max_iter=40)
    tol = by_dtype(dtype, 2e-5, 1e-13)
    assert result.n_iter == 40 and not result.converged and result.log_likelihood.dtype == dtype
    assert np.diff(result.history).min() > -tol and result.history[-1] > result.history[0] + 0.5
    close(result.log_likelihood, result.mixture.log_prob(dtype(x)).mean(), atol=tol)
    close(result.history[-1], result.log_likelihood)


def test_with_no_tolerance_a_fit_is_repeated_em_steps(x, start):
    result, mixture = fit(x, init=start, tol=0, max_iter=8), start
    for i in range(result.n_iter):
        mixture = vmf.em_step(mixture, x)
        close(result.history[i], mixture.log_prob(x).mean(), atol=1e-5)
    same_mixture(result.mixture, mixture, 1e-5)
    result = fit(x, init=start)
    assert result.converged and 1 < result.n_iter < 100
    close(result.history[result.n_iter :], result.log_likelihood)


@pytest.mark.parametrize(
    "method, assignment, tol",
    [("ode", "soft", 1e-5), ("natural", "hard", 1e-5), ("closed_form", "soft", 2e-3)],
)
def test_methods_agree(x, start, method, assignment, tol):
    exact, other = (fit(x, init=start, assignment=assignment, method=m) for m in ("table", method))
    same_mixture(exact.mixture, other.mixture, tol)
    close(other.log_likelihood, other.mixture.log_prob(x).mean(), atol=1e-5)


def test_vmap_over_keys_and_data_and_restarts(x):
    one = partial(vmf.fit_mixture, n_components=6, init="kmeans++", max_iter=5, tol=0)
    keys, xs = jax.random.split(KEY, 3), np.stack([x, x[::-1], -x])
    batch = jax.jit(jax.vmap(one))(keys, xs)
    singles = [one(key, rows) for key, rows in zip(keys, xs, strict=True)]
    for i, single in enumerate(singles):
        same_mixture(jax.tree.map(lambda a, i=i: a[i], batch.mixture), single.mixture, 1e-4)
    gains = [one(key, x, n_init=8).log_likelihood - one(key, x).log_likelihood for key in keys]
    assert min(gains) > -1e-5 and max(gains) > 1e-3


def test_concrete_fits_compile_nothing(x, start, caplog):
    sparse = scipy.sparse.csr_array(np.hstack([x] * 12))
    with jax.log_compiles():
        for rows in x[:140], jax.device_put(x[:33]), sparse, sparse[:99], vmf.pack(sparse):
            fit(rows, tied=True).mixture.predict(rows)
            vmf.spherical_kmeans(KEY, rows, 4).predict(rows)
            vmf.select_mixture(KEY, rows, [1, 2], criterion="evidence", estimator="marginal")
        vmf.online_step(vmf.online_init(vmf.em_step(start, x)), x[:7])
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x[1:])(x)
        assert "Compiling" in caplog.text


def test_weights_count_as_repeats(x, start):
    repeats = np.arange(len(x)) % 3
    weighted, repeated = (
        fit(x, init=start, sample_weight=repeats),
        fit(x.repeat(repeats, 0), init=start),
    )
    same_mixture(weighted.mixture, repeated.mixture, 1e-5)
    close([weighted.aic, weighted.bic], [repeated.aic, repeated.bic], 1e-5)
    same_mixture(fit(x, init=start, sample_weight=1e-60 * repeats).mixture, repeated.mixture, 1e-5)


def test_constraints(x, start):
    fixed = fit(x, init=start, concentration=[5, 10, 20])
    close(fixed.mixture.concentrations, [5, 10, 20])
    close(fixed.bic, 17 * np.log(151) - 2 * fixed.mixture.log_prob(x).sum(), 1e-5)
    with pytest.warns(UserWarning, match=r"\[0, 1, 2\] was held at max_concentration=8"):
        capped = fit(x, init=start, max_concentration=8)
    assert capped.at_cap.all() and not fixed.at_cap.any()
    close(capped.mixture.concentrations, [8, 8, 8])
    close(capped.aic, 2 * 20 - 2 * capped.mixture.log_prob(x).sum(), 1e-5)
    dropped = fit(x, init=fit(x, init=start).mixture, min_weight=0.25)
    pruned = dropped.mixture.prune()
    assert pruned.n_components == 2 and pruned.weights.min() >= 0.25 and dropped.n_parameters == 13
    close(pruned.log_prob(x).mean(), dropped.log_likelihood, atol=1e-5)
    assert fit(x, init=start, min_weight=0.99).mixture.prune().n_components == 1


def test_labels_as_a_start():
    x, labels, _ = planted()
    known = np.where(np.arange(len(x)) < 30, labels, -1)
    begun = fit(x, init=known, max_iter=0).mixture
    close(begun.means, [x[known == k].mean(axis=0) for k in range(3)], atol=1e-6)
    assert np.mean(begun.predict(x) == labels) > 0.9
    with pytest.raises(ValueError, match="component 2 no row"):
        fit(x, init=labels % 2)
    with pytest.raises(ValueError, match="row 0 has 3"):
        fit(x, init=np.full(len(x), 3))


def test_an_empty_component_keeps_its_place(x):
    far = vmf.VonMisesFisher(np.stack([x[0], x[1], -x.mean(axis=0)]), np.float32([1, 1, 1e6]))
    result = fit(x, init=vmf.Mixture([1, 1, 1], far), min_weight=1e-9)
    assert all_finite(result) and result.mixture.weights[2] == 0
    close(result.mixture.mean_directions[2], far.mean_direction[2])


def test_select_mixture_finds_the_planted_count():
    selection = vmf.select_mixture(KEY, planted()[0], [4, 2, 3], init="kmeans++", criterion="bic")
    assert selection.n_components == 3 and selection.fit.bic == min(selection.scores.values())


def test_spherical_kmeans_reaches_a_fixed_point(x):
    result = vmf.spherical_kmeans(KEY, 5 * x, 3)
    cosines = x @ np.asarray(result.centers).T
    assert result.converged and adjusted_rand_score(planted()[1], result.labels) > 0.75
    close(result.labels, cosines.argmax(axis=1))
    close(result.predict(x), result.labels)
    close(result.similarity, cosines.max(axis=1).mean(), 1e-6)
    close(result.centers, [unit(x[result.labels == k].sum(axis=0)) for k in range(3)], atol=1e-6)
    close(vmf.spherical_kmeans(KEY, x, 3, init=2 * result.centers).labels, result.labels)


def test_a_beginners_slips_are_named(x, start, tmp_path):
    result = fit(x)
    for slip, error, message in [
        (lambda: vmf.fit_mixture(0, x, 3), TypeError, "key must be a JAX random key"),
        (lambda: vmf.fit_mixture(jax.random.split(KEY), x, 3), TypeError, "jax.vmap"),
        (lambda: start.sample(10), TypeError, "key must be a JAX random key"),
        (lambda: start.components.sample(10), TypeError, "key must be a JAX random key"),
        (lambda: vmf.select_mixture(KEY, x, 8), TypeError, "several K"),
        (lambda: vmf.select_mixture(KEY, x, [2], tyed=True), TypeError, "select_mixture got.*tyed"),
        (lambda: fit(x, init=result), ValueError, r"pass its \.mixture"),
        (lambda: vmf.em_step(result, x), TypeError, r"Pass its \.mixture"),
        (lambda: vmf.save(tmp_path / "m", x), TypeError, "a Mixture or a fit"),
    ]:
        with pytest.raises(error, match=message):
            slip()


def test_results_print_briefly(x):
    wide = np.tile(x, 20)
    result = fit(wide)
    assert "dim=120" in repr(result) and "converged=" in repr(result)
    for printed in result, vmf.spherical_kmeans(KEY, wide, 3), vmf.online_init(result.mixture):
        assert len(repr(printed)) < 600
        assert "None" in repr(jax.tree.map(lambda _: None, printed))


def test_progress_is_off_unless_asked_for(x, start, capfd):
    assert "callback" not in str(jax.make_jaxpr(partial(fit, init=start))(x))
    shown = partial(fit, init=start, max_iter=100, progress=True)
    for run in shown, jax.jit(shown):
        result = run(x)
        jax.effects_barrier()
        assert f"{result.n_iter}/100" in capfd.readouterr().err
    vmf.select_mixture(KEY, x, range(1, 5), progress=True)
    assert "4/4" in capfd.readouterr().err


def test_online_em_approaches_the_batch_fit(start):
    x = planted(sizes=(9000, 7000, 4000))[0]
    state = vmf.online_init(start)
    for batch in np.split(x, 40):
        state = vmf.online_step(state, batch)
    assert state.total_weight == len(x)
    close(state.mixture.log_prob(x).mean(), fit(x, init=start).log_likelihood, atol=0.005)


@pytest.mark.parametrize("tied", [False, True])
def test_with_no_step_given_centers_keep_their_directions(tied, x64):
    x, _, centers = planted()
    centers = unit(centers + 0.1)
    fit = vmf.fit_mixture(KEY, x, 3, init=2 * centers, max_iter=0, tied=tied)
    labels, cosines = (x @ centers.T).argmax(axis=1), (x @ centers.T).max(axis=1)
    sizes, kappa = np.bincount(labels), np.asarray(fit.mixture.concentrations)
    close(fit.mixture.mean_directions, centers, atol=1e-15)
    close(fit.mixture.weights, sizes / 151, 1e-12)
    lengths = cosines.mean() if tied else np.bincount(labels, cosines) / sizes
    close(ive(3, kappa) / ive(2, kappa), lengths, 1e-9)
    close(fit.predict(x), fit.mixture.responsibilities(x).argmax(axis=1))
