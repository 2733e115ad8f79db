from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import vmfjax as vmf
from tests.helpers import KEY, all_finite, close, planted

pytestmark = pytest.mark.usefixtures("light")

X = planted(kappas=(6, 10, 15))[0]
WEIGHT = 1.0 + np.arange(151) % 3
fit = partial(vmf.fit_mixture, KEY, n_components=3)


def summary(mixture):
    return (
        jnp.sin(3 * mixture.means).sum() + mixture.weights[0] + jnp.log(mixture.concentrations[1])
    )


def check_differences(f, arguments, rtol, forward=False):
    """Derivatives along a random step in each argument."""
    rng = np.random.default_rng(0)
    slope = jax.jit(lambda a, steps: jax.jvp(f, a, steps)[1])
    gradients = None if forward else jax.jit(jax.grad(f, range(len(arguments))))(*arguments)
    for i, argument in enumerate(arguments):
        step = rng.normal(size=argument.shape)
        up, down = (
            f(*arguments[:i], argument + h * step, *arguments[i + 1 :]) for h in (1e-4, -1e-4)
        )
        steps = tuple(step if j == i else 0 * a for j, a in enumerate(arguments))
        ours = slope(arguments, steps) if forward else np.sum(gradients[i] * step)
        close(ours, (up - down) / 2e-4, rtol)


def test_em_step(x64, start):
    def f(x, weight, weights, means):
        return summary(vmf.em_step(vmf.Mixture(weights, means), x, sample_weight=weight))

    arguments = X, WEIGHT, start.weights, start.means
    check_differences(f, arguments, 1e-5)


@pytest.mark.parametrize(
    "tied, estimator, forward", [(False, "ml", False), (True, "marginal", True)]
)
def test_converged_fit(x64, start, tied, estimator, forward):
    def f(x, weight):
        result = fit(
            x, init=start, tied=tied, estimator=estimator, sample_weight=weight, tol=0, max_iter=200
        )
        return summary(result.mixture) + result.log_likelihood + result.log_evidence / 100

    check_differences(f, (X, WEIGHT), 1e-5, forward)


def test_float32_sparse_and_unrolled_gradients_agree(x, start):
    matrix = BCOO.fromdense(x)

    def implicit(values):
        rows = BCOO((values, matrix.indices), shape=x.shape)
        return summary(fit(rows, init=start).mixture)

    def unrolled(x):
        return summary(jax.lax.scan(lambda m, _: (vmf.em_step(m, x), None), start, length=60)[0])

    expected = jax.jit(jax.grad(unrolled))(x)[x != 0]
    close(jax.jit(jax.grad(implicit))(matrix.data), expected, atol=0.02 * np.abs(expected).max())


def test_a_loose_tolerance_changes_the_value_but_not_the_gradient():
    x = np.float32(planted(3, (90, 60), (3, 5), seed=2)[0])
    start = vmf.Mixture([1, 1], x[:2] / 2)

    def loss(x, tol):
        result = vmf.fit_mixture(KEY, x, 2, init=start, tol=tol)
        return result.mixture.concentrations.mean(), result.mixture

    def unrolled(x, mixture):
        mixture = jax.lax.scan(lambda m, _: (vmf.em_step(m, x), None), mixture, length=1500)[0]
        return mixture.concentrations.mean()

    slope = jax.jit(jax.value_and_grad(loss, has_aux=True))
    ((loose, _), by_loose), ((tight, mixture), by_tight) = slope(x, 3e-2), slope(x, 1e-8)
    close([loose, tight], [loss(x, 3e-2)[0], loss(x, None)[0]], 1e-3)
    assert abs(loose - tight) > 0.01
    expected = jax.jit(jax.grad(unrolled))(x, mixture)
    close([by_loose, by_tight], [expected] * 2, atol=0.005 * np.abs(expected).max())


def test_hard_fits_have_the_gradient_of_fixed_labels(x64, start):
    def f(x, weight):
        kmeans = vmf.spherical_kmeans(KEY, x, 3, init=start, sample_weight=weight, tol=0)
        hard = fit(x, init=start, assignment="hard", sample_weight=weight, tol=0)
        values = kmeans.similarity, jnp.sin(3 * kmeans.centers).sum(), hard.log_likelihood
        return sum(values) + summary(hard.mixture)

    check_differences(f, (X, WEIGHT), 1e-5)


def test_what_has_no_gradient_says_so(x, start):
    with pytest.raises(TypeError, match="with respect to its mixture"):
        jax.grad(lambda m: summary(vmf.em_step(m, x, assignment="hard")))(start)

    @jax.jit
    def slopes(tol):
        def run(x, m):
            return fit(x, init=m, tol=tol, max_iter=2)

        by_fit = jax.grad(lambda x, m: run(x, m).log_likelihood, (0, 1))(x, start)
        return (
            by_fit[0],
            jax.tree.leaves(by_fit[1])[0],
            jax.grad(lambda x: run(x, start).history[0])(x),
        )

    assert all(np.isnan(g).all() for g in slopes(0.0))
    by_x, by_start, of_history = slopes(1e3)
    assert all_finite(by_x) and not by_start.any() and np.isnan(of_history).all()


def test_an_eager_gradient_has_no_nan_on_its_way(x, start):
    slope = jax.grad(lambda x, m: summary(fit(x, init=m).mixture), (0, 1))
    with jax.debug_nans():
        by_x, by_start = slope(x, start)
    close(np.vecdot(by_x, x), 0, atol=1e-5)  # A row's length does not matter.
    assert np.abs(by_x).max() > 0.01 and not any(map(np.any, jax.tree.leaves(by_start)))


def test_an_eager_gradient_in_a_cap_that_binds(x, start):
    def total(cap):
        return vmf.em_step(start, x, max_concentration=cap).concentrations.sum()

    with pytest.warns(UserWarning, match="held at max_concentration"):
        close(jax.grad(total)(2.0), 3, 1e-6)


def test_steps_store_little_for_reverse_mode(dtype):
    """The branch for tight clusters has arrays of N × K × D, which is 4 times the rows."""

    def loss(x, n_steps=10):
        start = vmf.Mixture(np.ones(4), vmf.VonMisesFisher(x[:4], 20.0))
        found = jax.lax.scan(lambda m, _: (vmf.em_step(m, x), None), start, length=n_steps)[0]
        return found.concentrations.sum()

    x = dtype(planted(16, (50,) * 4, (20,) * 4)[0])
    program, longer = (
        jax.jit(jax.grad(loss), static_argnums=1).lower(x, n).compile() for n in (10, 30)
    )
    less, more = (p.memory_analysis().temp_size_in_bytes / x.nbytes for p in (program, longer))
    assert less < 30 and more - less < 20 * 0.75  # No step stores a copy of the rows.
    step = dtype(np.random.default_rng(0).normal(size=x.shape))
    with jax.enable_x64(True):
        mixtures = [
            vmf.Mixture(np.ones(4), vmf.VonMisesFisher((x + h * step)[:4], 20.0))
            for h in np.float64([1e-6, -1e-6])
        ]
        rows = [x + h * step for h in np.float64([1e-6, -1e-6])]
        up, down = (
            float(
                vmf.fit_mixture(KEY, r, 4, init=m, tol=0, max_iter=10).mixture.concentrations.sum()
            )
            for r, m in zip(rows, mixtures, strict=True)
        )
    close(np.sum(program(x) * step), (up - down) / 2e-6, 1e-3)
