"""The mean square of a draw's derivative in the direction, over the least that is possible."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.linalg import solveh_banded

import vmfjax as vmf

Sampler = Callable[[Any, float, Any, int], Any]  # (direction, κ, key, the number of draws)


def least_mean_square(kappa: float, dim: int, n_cells: int = 4000) -> float:
    """The bound of docs/mathematics.md, with g piecewise linear in the angle."""
    mode = np.arccos(min(2 * kappa / (dim - 2 + np.hypot(dim - 2, 2 * kappa)), 1))
    width = 8 / np.hypot(kappa, dim - 2) ** 0.5
    edges, step = np.linspace(
        max(mode - width, 0), min(mode + width, np.pi), n_cells + 1, retstep=True
    )
    angles = edges[:-1] + step / 2
    log_mass = kappa * np.cos(angles) + (dim - 2) * np.log(np.sin(angles))
    mass = np.exp(log_mass - log_mass.max())
    mass /= mass.sum() * (dim - 1)
    # Each cell couples its two edges, by the slope of g and by its mean. g is 0 at both ends.
    by_slope, by_mean = mass / step**2, mass * (dim - 2) / np.sin(angles) ** 2 / 4
    own, signal = by_slope + by_mean, mass * kappa * np.sin(angles) / 2
    signal = signal[1:] + signal[:-1]
    return signal @ solveh_banded([(by_mean - by_slope)[:-1], own[1:] + own[:-1]], signal)


def ours(direction: Any, kappa: float, key: Any, count: int) -> Any:
    return vmf.VonMisesFisher(direction, kappa).sample(key, count)


def tensorflow_probability(direction: Any, kappa: float, key: Any, count: int) -> Any:
    from tensorflow_probability.substrates.jax import distributions

    return distributions.VonMisesFisher(direction, kappa).sample(count, seed=key)


def mean_square(sampler: Sampler, dim: int, count: int) -> Callable[[float], float]:
    """As a function of κ, for a random direction that turns at unit speed."""
    direction, turn = np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 2)))[0].T)

    @jax.jit
    def measure(kappa: float) -> Any:
        key = jax.random.key(0)
        moves = jax.jvp(lambda m: sampler(m, kappa, key, count), (direction,), (turn,))[1]
        return (moves**2).sum(axis=-1).mean()

    return lambda kappa: float(measure(np.float32(kappa)))


def main() -> None:
    for dim in 2, 3, 5, 8, 32, 128, 1000:
        kappas = np.geomspace(0.01, 100 * dim, 25)
        least = np.array([least_mean_square(kappa, dim) for kappa in kappas])
        print(f"D={dim:<4}", end="")
        for sampler in ours, tensorflow_probability:
            ratios = np.array([*map(mean_square(sampler, dim, 4_000_000 // dim), kappas)]) / least
            print(
                f" | {sampler.__name__}: at most {ratios.max():.4g}, at κ = "
                f"{kappas[ratios.argmax()]:.3g}; {ratios[kappas >= 1].max():.4g} for κ ≥ 1",
                end="",
            )
        print(flush=True)


if __name__ == "__main__":
    main()
