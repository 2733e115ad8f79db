"""Speed of the radial functions on a million values, beside their peers."""

from functools import partial

import jax
import numpy as np
import scipy.special

import vmfjax as vmf
from bench.timing import race


def compare(dim: int, dtype: type) -> None:
    from tensorflow_probability.substrates import jax as tfp

    r = jax.device_put(np.random.default_rng(0).uniform(0.001, 0.999, 10**6).astype(dtype))
    kappa = vmf.dpsi(r, dim)
    order = dtype(dim / 2 - 1)
    times, compiles = race(
        7,
        dpsi=partial(jax.jit(partial(vmf.dpsi, dim=dim)), r),
        newton=partial(jax.jit(partial(vmf.approx.dpsi_newton, dim=dim, steps=2, terms=20)), r),
        phi=partial(jax.jit(partial(vmf.phi, dim=dim)), kappa),
        tfp=partial(jax.jit(partial(tfp.math.log_bessel_ive, order)), kappa),
        scipy=partial(scipy.special.ive, order, np.asarray(kappa)),
    )
    dpsi, phi = times["dpsi"], times["phi"]
    print(
        f"D={dim:<3} {dtype.__name__}: dpsi {dpsi * 1e3:5.2f} ms, "
        f"{times['newton'] / dpsi:4.1f}x faster than Newton | phi {phi * 1e3:5.2f} ms, "
        f"{times['tfp'] / phi:4.0f}x TFP, {times['scipy'] / phi:3.0f}x SciPy | "
        f"compile {compiles['dpsi']:.2f} s, {compiles['phi']:.2f} s"
    )


def main() -> None:
    for dim in 64, 3, 2:
        for dtype in np.float32, np.float64:
            with jax.enable_x64(dtype is np.float64):
                compare(dim, dtype)


if __name__ == "__main__":
    main()
