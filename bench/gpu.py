"""Compile the library for an H100, with no device, and check what the programs contain.

Nothing is run. It exits with an error if a program does not compile or misses a limit.
"""

import re
import statistics
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import vmfjax as vmf
from bench import sampling
from bench.hlo import Program
from bench.timing import timed

ROWS, DIM, COUNT, MAX_ITER = 100_000, 256, 100, 333
KEY = jax.ShapeDtypeStruct((2,), np.uint32)

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}

failures: list[str] = []


@cache
def device() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    versions = "dnn_version_info {major: 9 minor: 10} runtime_version {major: 12 minor: 9}"
    target = f'platform_name: "CUDA" {versions} gpu_device_info {{{figures}}}'
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)


def compiled(f: Callable[..., Any], *shapes: Any, **options: Any) -> tuple[Program, float]:
    """The program, and the seconds that tracing and compiling took with nothing cached."""
    placed = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=device()), shapes
    )
    jax.clear_caches()
    options = {"xla_gpu_autotune_level": 0, **options}  # Autotuning would run kernels.
    executable, seconds = timed(lambda: jax.jit(f).lower(*placed).compile(options))
    return Program(executable.as_text(), executable.memory_analysis()), seconds


def check(what: str, value: float, limit: float) -> None:
    print(f"  {what}: {value:.3g} (at most {limit}){'' if value <= limit else '  FAILED'}")
    if value > limit:
        failures.append(what)


def count_rounded_products(program: Program) -> int:
    """The products that may round their float32 operands to TF32."""
    exact = r'operand_precision=\{highest,highest\}|"operand_precision":\["HIGHEST","HIGHEST"\]'
    return sum(not re.search(exact, line) for line in program.products())


def report(name: str, f: Callable[..., Any], *shapes: Any, **options: Any) -> Program:
    program, seconds = compiled(f, *shapes, **options)
    print(f"{name}: {seconds:.1f} s, {program.kernels()} kernels", flush=True)
    if program.products():
        check(f"products of {name} in TF32", count_rounded_products(program), 0)
    return program


def primitives() -> None:
    def radial(r: jax.Array) -> jax.Array:
        return jnp.sum(vmf.psi(r, DIM) + vmf.dpsi(r, DIM) + vmf.phi(r, DIM) + vmf.dphi(r, DIM))

    def solved(r: jax.Array) -> jax.Array:
        return vmf.dpsi(r, DIM, method="ode").sum()

    def pairwise(x: jax.Array, natural: jax.Array) -> jax.Array:
        q = vmf.VonMisesFisher.from_natural(natural)
        scores = q.pairwise_log_prob(x) - vmf.VonMisesFisher.from_natural(x).pairwise_kl(q)
        return jax.nn.logsumexp(scores)

    report("ψ, φ and their derivatives", jax.value_and_grad(radial), floats(4096))
    report("the Diffrax solve", jax.value_and_grad(solved), floats(4096))
    shapes = floats(256, 512), floats(1000, 512)
    report("pairwise densities", jax.value_and_grad(pairwise, (0, 1)), *shapes)
    # This shows that the check of TF32 can fail.
    plain = compiled(jnp.inner, *shapes)[0]
    check(
        "plain products that pass for exact",
        len(plain.products()) - count_rounded_products(plain),
        0,
    )
    check("plain products that are not found", not plain.products(), 0)


def vae_term(dim: int) -> None:
    shapes = floats(sampling.BATCH, dim), KEY, floats(sampling.BATCH, dim)
    terms = [jax.value_and_grad(f) for f in (sampling.spherical, sampling.gaussian)]
    report(f"the VAE term, D = {dim}", terms[0], *shapes)
    rounds = [[compiled(f, *shapes)[1] for f in terms] for _ in range(3)]
    ours, gaussian = map(statistics.median, zip(*rounds, strict=True))
    check(f"compiling it over a Gaussian's {gaussian:.2f} s", ours / gaussian, 8)


def steps() -> None:
    def step(means: jax.Array, x: jax.Array, **options: Any) -> vmf.Mixture:
        return vmf.em_step(vmf.Mixture(jnp.ones(COUNT), means), x, **options)

    shapes = floats(COUNT, DIM), floats(ROWS, DIM)
    report("em_step", step, *shapes)
    hard = partial(step, assignment="hard")
    program = report("a deterministic hard step", hard, *shapes, xla_gpu_deterministic_ops=True)
    check("loops over rows", sum(trips >= 1000 for trips in program.trip_counts()), 0)
    pair = report(
        "em_step for two mixtures", jax.vmap(step, (0, None)), floats(2, COUNT, DIM), shapes[1]
    )
    check("trips in its longest pass", max(pair.trip_counts(), default=1), 8)


def fit(f: Callable[..., Any], most_waits: int) -> None:
    program = report(
        f.__name__, lambda key, x: f(key, x, COUNT, max_iter=MAX_ITER), KEY, floats(ROWS, DIM)
    )
    step = program.loop_carrying(f"f32[{MAX_ITER + 1}]")  # That is the fit's history.
    print(f"  kernels in a step: {program.kernels(step)}")
    check(f"waits for the host in a step of {f.__name__}", 1 + program.waits(step), most_waits)


def batch_of_fits() -> None:
    def fits(x: jax.Array, weights: jax.Array) -> vmf.MixtureFit:
        fit = partial(vmf.fit_mixture, jax.random.key(0), x, 16)
        return jax.vmap(lambda weight: fit(sample_weight=weight))(weights)

    for size in 1000, 10_000:
        program = report(f"{size} fits of 4000 × 3", fits, floats(4000, 3), floats(size, 4000))
        check(
            f"GiB of working memory for {size} fits", program.memory.temp_size_in_bytes / 2**30, 1
        )


def main() -> None:
    primitives()
    for dim in 16, 64:
        vae_term(dim)
    steps()
    fit(vmf.fit_mixture, 2)
    fit(vmf.spherical_kmeans, 3)
    batch_of_fits()
    sys.exit(f"Over the limit: {'; '.join(failures)}." if failures else 0)


if __name__ == "__main__":
    main()
