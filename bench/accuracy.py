"""The largest relative errors against mpmath, at random points over the whole domain."""

from collections import defaultdict
from functools import partial

import jax
import numpy as np

import vmfjax as vmf
from tests import reference

DIMS = 2, 3, 4, 7, 19, 64, 768, 28571, 10**6


def errors(dim: int, dtype: type) -> dict[str, float]:
    rng, area = np.random.default_rng(dim), reference.log_area(dim)
    r = np.r_[
        0, rng.uniform(0, 1, 16), 10 ** rng.uniform(-12, 0, 4), 1 - 10 ** rng.uniform(-7, 0, 8)
    ]
    r = np.append(np.float32(r).astype(dtype), np.nextafter(dtype(1), dtype(0)))
    kappa = np.r_[0, 1e12, dim * 10 ** rng.uniform(-2, 2, 16), 10 ** rng.uniform(-12, 12, 12)]
    kappa = np.float32(kappa).astype(dtype)
    mean = [reference.at_length(float(x), dim) for x in r]
    natural = [reference.at_kappa(float(k), dim) for k in kappa]
    third = jax.jit(jax.vmap(jax.grad(jax.grad(jax.grad(partial(vmf.psi, dim=dim))))))
    # Each is (ours, exact values, what to measure the error against if not those).
    cases = {
        "psi": (vmf.psi(r, dim), [e.kl - area for e in mean], [abs(area) + e.kl for e in mean]),
        "dpsi": (vmf.dpsi(r, dim), [e.kappa for e in mean], None),
        "d2psi": (vmf.d2psi(r, dim), [1 / e.variance for e in mean], None),
        "third derivative": (third(r), [-e.skew / e.variance**3 for e in mean], None),
        "dpsi, ode": (vmf.dpsi(r, dim, method="ode"), [e.kappa for e in mean], None),
        "phi": (
            vmf.phi(kappa, dim),
            [e.log_normalizer + area for e in natural],
            [e.log_normalizer + abs(area) for e in natural],
        ),
        "dphi": (vmf.dphi(kappa, dim), [e.r for e in natural], None),
        "d2phi": (vmf.d2phi(kappa, dim), [e.variance for e in natural], None),
    }
    return {
        name: np.max(
            [
                float(abs(value - truth) / (abs(scale) or 1))
                for value, truth, scale in zip(ours.tolist(), exact, scales or exact, strict=True)
            ]
        )
        for name, (ours, exact, scales) in cases.items()
    }


def main() -> None:
    for dtype in np.float64, np.float32:
        worst = defaultdict(list)
        with jax.enable_x64(dtype is np.float64):
            for dim in DIMS:
                for name, error in errors(dim, dtype).items():
                    worst[name].append(error)
        print(dtype.__name__, *(f"\n  {name}: {np.max(e):.1e}" for name, e in worst.items()))


if __name__ == "__main__":
    main()
