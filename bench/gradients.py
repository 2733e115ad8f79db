"""How far the gradient through a fit is from that at the exact fixed point, for each `tol`."""

import jax
import numpy as np
from sklearn.datasets import load_digits

import vmfjax as vmf

FITS, ROWS, DIM, COUNT = 32, 200, 8, 4


@jax.jit
@jax.grad
def gradient(projection: jax.Array, x: jax.Array, key: jax.Array, tol: float | None) -> jax.Array:
    fit = vmf.fit_mixture(key, x @ projection, COUNT, tol=tol, max_iter=3000)
    return jax.numpy.log(fit.mixture.concentrations).mean()


def main() -> None:
    rng, digits = np.random.default_rng(0), load_digits().data
    digits -= digits.mean(axis=0)
    sets = [
        (rng.normal(size=(64, DIM)), digits[rng.choice(len(digits), ROWS, replace=False)], key)
        for key in jax.random.split(jax.random.key(0), FITS)
    ]
    with jax.enable_x64(True):
        exact = np.array([gradient(*given, 0.0) for given in sets])
    for double, tols in (False, (None, 1e-5, 1e-6)), (True, (1e-6, 1e-8, 1e-10)):
        for tol in tols:
            with jax.enable_x64(double):
                found = np.array([gradient(*given, tol) for given in sets])
            errors = np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
            print(
                f"{found.dtype}, tol={tol}: median {np.median(errors):.2%}, largest "
                f"{errors.max():.1%}, {np.sum(~(errors < 0.05))} of {FITS} over 5%"
            )


if __name__ == "__main__":
    main()
