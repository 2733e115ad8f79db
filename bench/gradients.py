"""How far the gradient through a default float32 fit is from that at the exact fixed point.

The reference is plain autodiff through thousands of `em_step`s in float64, which begin at the fit.
A gradient that is NaN counts as an infinite error.

After a loose `tol`, a loss is itself differentiated at a mixture that is not the fixed point. Only
the mean κ, which is linear, then measures the fit's own derivative.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import vmfjax as vmf

FITS, ROWS, COUNT, STEPS = 32, 200, 4, 3000
LOSSES = "mean log κ", "responsibilities", "mean κ"


def losses(mixture: vmf.Mixture, rows: jax.Array) -> jax.Array:
    """The second is the mean chance that neighbouring rows share a component."""
    shares = mixture.responsibilities(rows)
    together = (shares[1:] * shares[:-1]).sum(axis=1)
    kappa = mixture.concentrations
    return jnp.stack([jnp.log(kappa).mean(), together.mean(), kappa.mean()])


@partial(jax.jit, static_argnames="tol")
@partial(jax.jacrev, has_aux=True)
def through_fit(projection: jax.Array, x: jax.Array, key: jax.Array, tol: float | None) -> tuple:
    fit = vmf.fit_mixture(key, x @ projection, COUNT, tol=tol)
    return losses(fit.mixture, x @ projection), fit


@jax.jit
@jax.jacrev
def unrolled(projection: jax.Array, x: jax.Array, start: vmf.Mixture) -> jax.Array:
    rows = x @ projection
    step = jax.checkpoint(lambda mixture, _: (vmf.em_step(mixture, rows, shrinkage=0), None))
    return losses(jax.lax.scan(step, start, length=STEPS)[0], rows)


def measure(dim: int, tol: float | None, seed: int) -> None:
    rng, digits = np.random.default_rng(seed), load_digits().data
    digits -= digits.mean(axis=0)
    errors, n_converged = [], 0
    for key in jax.random.split(jax.random.key(seed), FITS):
        projection = rng.normal(size=(64, dim))
        x = digits[rng.choice(len(digits), ROWS, replace=False)]
        found, fit = jax.device_get(through_fit(projection, x, key, tol))
        weights, natural = (
            np.float64(fit.mixture.weights),
            np.float64(fit.mixture.components.natural),
        )
        with jax.enable_x64(True):
            start = vmf.Mixture(weights, vmf.VonMisesFisher.from_natural(natural))
            exact = np.array(unrolled(projection, x, start))
        errors.append(
            np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
        )
        n_converged += fit.converged
    for name, error in zip(LOSSES, np.nan_to_num(errors, nan=np.inf, posinf=np.inf).T, strict=True):
        print(
            f"D = {dim}, tol={tol}, {name}: median {np.median(error):.3%}, largest "
            f"{error.max():.2%}, {np.sum(error > 0.05)} of {FITS} over 5%; {n_converged} converged",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    for dim, tol in (8, None), (64, None), (8, 1e-3):
        measure(dim, tol, seed)


if __name__ == "__main__":
    main()
