"""Many small problems under `vmap`: whole fits, and EM steps as a layer of a network."""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

import vmfjax as vmf
from bench.timing import race

COUNT, STARTS = 4, ("anneal", "kmeans++")


def planted(key: jax.Array, n_sets: int, n_rows: int, dim: int, kappa: float) -> jax.Array:
    first, second = jax.random.split(key)
    truth = vmf.VonMisesFisher(jax.random.normal(first, (n_sets, COUNT, dim)), kappa)
    return truth.sample(second, n_rows // COUNT).transpose(1, 0, 2, 3).reshape(n_sets, n_rows, dim)


def digits(seed: int) -> np.ndarray:
    """Each set has 200 images of four digits, by their first 16 principal components."""
    (images, labels), rng = load_digits(return_X_y=True), np.random.default_rng(seed)
    x = np.float32(PCA(16, svd_solver="full").fit_transform(images))
    classes = (rng.choice(10, COUNT, replace=False) for _ in range(1000))
    return np.stack([rng.choice(x[np.isin(labels, c)], 200, replace=False) for c in classes])


def fits(name: str, xs: Any) -> None:
    keys, sets = jax.random.split(jax.random.key(0), len(xs)), np.asarray(xs)
    peer = GaussianMixture(COUNT, covariance_type="spherical", random_state=0)
    programs = {s: jax.vmap(partial(vmf.fit_mixture, n_components=COUNT, init=s)) for s in STARTS}
    mesh, split = Mesh(np.array(jax.devices()), ("sets",)), PartitionSpec("sets")
    spread = jax.shard_map(programs["kmeans++"], mesh=mesh, in_specs=split, out_specs=split)
    programs["the same on two devices"] = spread
    runs = {start: partial(jax.jit(f), keys, jnp.asarray(xs)) for start, f in programs.items()}
    times, _ = race(7, loop=lambda: [peer.fit(x).n_iter_ for x in sets], **runs)
    print(f"{name}: 1,000 sets of 200 × 16; a loop of GaussianMixture takes {times['loop']:.2f} s")
    default = runs["anneal"]().log_likelihood
    for start, run in runs.items():
        gain, speed = run().log_likelihood - default, times["loop"] / times[start]
        print(
            f"  {start}: {speed:.1f} times as fast; {(gain < -0.01).mean():.1%}"
            f" are over 0.01 nats a row below the default, and {(gain > 0.01).mean():.1%} above"
        )


def by_hand(state: tuple[jax.Array, jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A step in mean parameters, on unit rows, with no checks and no care for tight clusters."""
    weights, means = state
    r = jnp.linalg.norm(means, axis=1)
    kappa, psi = vmf.dpsi(r, x.shape[1]), vmf.psi(r, x.shape[1])
    shares = jax.nn.softmax(x @ means.T * (kappa / r) + psi - kappa * r + jnp.log(weights))
    counts = shares.sum(axis=0)
    return counts / len(x), shares.T @ x / counts[:, None]


def steps(n_rows: int, dim: int) -> None:
    def twenty(step: Any, start: Any, x: jax.Array) -> Any:
        return jax.lax.scan(lambda state, _: (step(state, x), None), start, length=20)[0]

    xs = planted(jax.random.key(0), 2000, n_rows, dim, 20.0)
    start = jnp.full((2000, COUNT), 1 / COUNT), xs[:, :COUNT] / 2
    ours, peer = (jax.jit(jax.vmap(partial(twenty, step))) for step in (vmf.em_step, by_hand))
    times, _ = race(15, ours=partial(ours, vmf.Mixture(*start), xs), peer=partial(peer, start, xs))
    print(
        f"20 steps on 2,000 sets of {n_rows} × {dim}: {times['ours'] / times['peer']:.2f} times "
        f"the {times['peer']:.2f} s of steps written by hand"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("fits", "steps"), nargs="+", default=("fits", "steps"))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    if "fits" in args.only:
        fits("planted", planted(jax.random.key(args.seed), 1000, 200, 16, 20.0))
        fits("digits", digits(args.seed))
    if "steps" in args.only:
        steps(100, 8)
        steps(200, 12)


if __name__ == "__main__":
    main()
