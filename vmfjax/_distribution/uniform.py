"""The uniform draws that the sampler is built on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def open_uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Uniform draws that are never 0, 1/2 or 1."""
    half_step = float(jnp.finfo(dtype).eps) / 2
    if dtype != jnp.float32:
        return jax.random.uniform(key, shape, dtype) + half_step
    # Hashing is most of a sample's cost. `uniform` keeps 32 of each hash's 64 bits, and
    # `split` keeps them all.
    words = jax.random.key_data(jax.random.split(key, (*shape[:-1], -(-shape[-1] // 2))))
    bits = jnp.concatenate([words[..., 0], words[..., 1]], axis=-1)[..., : shape[-1]]
    return ((bits >> 8) | 1).astype(dtype) * half_step
