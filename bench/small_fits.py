"""Many small problems under `vmap`: whole fits, and EM steps as a layer of a network."""

import argparse
import math
from functools import partial, reduce
from itertools import product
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
# The restarts of EM by hand and the steps of each, from the least work to the most.
EFFORTS = sorted(product((1, 2, 4, 8, 16, 32), (10, 20, 50)), key=math.prod)
State = tuple[jax.Array, jax.Array]  # The weights and the means.


def around(key: jax.Array, centers: jax.Array, n_rows: int, kappa: float = 20) -> jax.Array:
    """For each set of `centers`, rows that are drawn around them in turn."""
    draws = vmf.VonMisesFisher(centers, kappa).sample(key, n_rows // COUNT)
    return draws.swapaxes(0, 1).reshape(len(centers), n_rows, -1)


def planted(key: jax.Array, n_sets: int, n_rows: int, dim: int, kappa: float = 20) -> jax.Array:
    first, second = jax.random.split(key)
    return around(second, jax.random.normal(first, (n_sets, COUNT, dim)), n_rows, kappa)


def digits(seed: int) -> np.ndarray:
    """Each set has 200 images of four digits, by their first 16 principal components."""
    (images, labels), rng = load_digits(return_X_y=True), np.random.default_rng(seed)
    x = np.float32(PCA(16, svd_solver="full").fit_transform(images))
    classes = (rng.choice(10, COUNT, replace=False) for _ in range(1000))
    return np.stack([rng.choice(x[np.isin(labels, c)], 200, replace=False) for c in classes])


def scores_by_hand(state: State, x: jax.Array) -> jax.Array:
    """In mean parameters, on unit rows, with no checks and no care for tight clusters."""
    weights, means = state
    r = jnp.linalg.norm(means, axis=1)
    kappa, psi = vmf.dpsi(r, x.shape[1]), vmf.psi(r, x.shape[1])
    return x @ means.T * (kappa / r) + psi - kappa * r + jnp.log(weights)


def by_hand(state: State, x: jax.Array) -> State:
    shares = jax.nn.softmax(scores_by_hand(state, x))
    counts = shares.sum(axis=0)
    return counts / len(x), shares.T @ x / counts[:, None]


def after(n_steps: int, step: Any, start: Any, x: jax.Array) -> Any:
    return jax.lax.fori_loop(0, n_steps, lambda _, state: step(state, x), start)


def restarted(key: jax.Array, x: jax.Array, n_restarts: int, n_steps: int) -> jax.Array:
    """The best likelihood of EM by hand from random rows, among runs that have not collapsed."""

    def run(i: jax.Array, best: jax.Array) -> jax.Array:
        rows = jax.random.choice(jax.random.fold_in(key, i), x, (COUNT,))
        state = after(n_steps, by_hand, (jnp.full(COUNT, 1 / COUNT), rows / 2), x)
        likelihood = jax.nn.logsumexp(scores_by_hand(state, x), axis=1).mean()
        return jnp.where((state[0].min() * len(x) >= 4) & (likelihood > best), likelihood, best)

    x /= jnp.linalg.norm(x, axis=1, keepdims=True)
    return jax.lax.fori_loop(0, n_restarts, run, -jnp.inf)


def fits(name: str, xs: Any) -> None:
    keys, xs, sets = jax.random.split(jax.random.key(0), len(xs)), jnp.asarray(xs), np.asarray(xs)
    programs = {s: jax.vmap(partial(vmf.fit_mixture, n_components=COUNT, init=s)) for s in STARTS}
    mesh, split = Mesh(np.array(jax.devices()), ("sets",)), PartitionSpec("sets")
    spread = jax.shard_map(programs["anneal"], mesh=mesh, in_specs=split, out_specs=split)
    programs["anneal on two devices"] = spread
    runs = {start: partial(jax.jit(f), keys, xs) for start, f in programs.items()}
    default = runs["anneal"]().log_likelihood

    def below_and_above(result: Any) -> tuple[Any, Any]:
        gain = getattr(result, "log_likelihood", result) - default
        return (gain < -0.01).mean(), (gain > 0.01).mean()

    # The restarts match the default once they lose to it in at most 1% more sets than they win.
    restarts = jax.jit(jax.vmap(restarted, (0, 0, None, None)))
    for effort in EFFORTS:
        if np.subtract(*below_and_above(restarts(keys, xs, *effort))) <= 0.01:
            break
    runs["by hand, {} times {} steps".format(*effort)] = partial(restarts, keys, xs, *effort)
    peer, some = GaussianMixture(COUNT, covariance_type="spherical", random_state=0), sets[:200]
    times, _ = race(5, loop=lambda: [peer.fit(x).n_iter_ for x in some], **runs)
    loop = times["loop"] * len(sets) / len(some)
    print(f"{name}, {' × '.join(map(str, xs.shape))}: a loop of GaussianMixture takes {loop:.2f} s")
    for how, run in runs.items():
        print(
            f"  {how}: {1e3 * times[how]:.0f} ms, {loop / times[how]:.1f} times as fast; "
            "{:.1%} are over 0.01 nats a row below the default, and {:.1%} above".format(
                *below_and_above(run())
            ),
            flush=True,
        )


def frames(seed: int, n_sets: int = 1000, n_rows: int = 200) -> None:
    """Each cluster drifts by about 3° a frame. A mixture is judged on the frame after its last."""
    keys = jax.random.split(jax.random.key(seed), (2, 12))
    moves = jax.vmap(partial(jax.random.normal, shape=(n_sets, COUNT, 3)))(keys[0])
    centers = moves[0] / jnp.linalg.norm(moves[0], axis=-1, keepdims=True) + moves.cumsum(0) / 30
    xs = [around(key, c, n_rows) for key, c in zip(keys[1], centers, strict=True)]
    first = jax.jit(jax.vmap(lambda x: vmf.fit_mixture(keys[0, 0], x, COUNT).mixture))(xs[0])

    def refit(mixture: vmf.Mixture, x: jax.Array, **options: Any) -> vmf.Mixture:
        return vmf.fit_mixture(keys[0, 0], x, COUNT, init=mixture, **options).mixture

    def five_by_hand(mixture: vmf.Mixture, x: jax.Array) -> vmf.Mixture:
        return vmf.Mixture(*after(5, by_hand, (mixture.weights, mixture.means), x))

    updates = {
        "five steps by hand": five_by_hand,
        "fit_mixture": refit,
        "fit_mixture with tol=1e-3": partial(refit, tol=1e-3),
        "em_step": vmf.em_step,
        "online_step": vmf.online_step,
        "online_step with decay=0.2": partial(vmf.online_step, decay=0.2),
    }
    starts = {n: jax.vmap(vmf.online_init)(first) if "online" in n else first for n in updates}
    compiled = {name: jax.jit(jax.vmap(f)) for name, f in updates.items()}
    times, _ = race(15, **{name: partial(f, starts[name], xs[1]) for name, f in compiled.items()})
    print(f"a frame of {n_sets} × {n_rows} × 3, from the last frame's mixtures")
    for name, f in compiled.items():
        last = reduce(f, xs[1:-1], starts[name])
        score = jax.vmap(vmf.Mixture.log_prob)(getattr(last, "mixture", last), xs[-1]).mean(axis=1)
        ratio = times[name] / times["five steps by hand"]
        print(
            f"  {name}: {1e3 * times[name]:.1f} ms = {ratio:.2f} x; held out, "
            f"{jnp.nanmean(score):.4f} nats a row, and {jnp.isnan(score).mean():.1%} are NaN"
        )


def steps(n_rows: int, dim: int) -> None:
    xs = planted(jax.random.key(0), 2000, n_rows, dim)
    start = jnp.full((2000, COUNT), 1 / COUNT), xs[:, :COUNT] / 2
    ours, peer = (jax.jit(jax.vmap(partial(after, 20, step))) for step in (vmf.em_step, by_hand))
    times, _ = race(15, ours=partial(ours, vmf.Mixture(*start), xs), peer=partial(peer, start, xs))
    print(
        f"20 steps on 2,000 sets of {n_rows} × {dim}: {times['ours'] / times['peer']:.2f} times "
        f"the {times['peer']:.2f} s of steps written by hand"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--shapes",
        type=lambda text: tuple(map(int, text.split("x"))),
        nargs="+",
        default=[(1000, 200, 16), (1000, 128, 3)],
        help="sets × rows × dimensions of the planted batches, such as 1000x200x16",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "planted", "digits", "frames", "steps"
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    add_arguments(parser)
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    if "planted" in args.only:
        for shape in args.shapes:
            fits("planted", planted(jax.random.key(args.seed), *shape))
    if "digits" in args.only:
        fits("digits", digits(args.seed))
    if "frames" in args.only:
        frames(args.seed)
    if "steps" in args.only:
        steps(100, 8)
        steps(200, 12)


if __name__ == "__main__":
    main()
