"""What a new process waits for, imports included, beside JAX's own first call."""

import subprocess
import sys
from functools import partial

from bench.timing import race

PROGRAMS = {
    "jax": "import jax.numpy as jnp; jnp.exp(0.5).block_until_ready()",
    "dpsi": "import vmfjax; vmfjax.dpsi(0.5, 64).block_until_ready()",
    "distribution": """
import jax, numpy as np, vmfjax
q = vmfjax.VonMisesFisher(np.ones(16), 10.0)
x = q.sample(jax.random.key(0), 1000)
jax.block_until_ready((vmfjax.VonMisesFisher.fit(x), q.log_prob(x), q.covariance()))
""",
}


def main() -> None:
    run = partial(subprocess.run, check=True)
    times, _ = race(5, **{n: partial(run, [sys.executable, "-c", c]) for n, c in PROGRAMS.items()})
    for name, seconds in times.items():
        print(f"{name:<12}: {seconds:.2f} s, {seconds / times['jax']:.2f}x JAX's")


if __name__ == "__main__":
    main()
