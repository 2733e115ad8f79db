"""Symmetric matrices of the form identity plus rank one, held in O(D)."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._arrays import dot, floating, widen
from vmfjax._checks import check_same_dim, vector_dim


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class IdentityPlusRankOne:
    """A batch of D × D matrices with one eigenvalue along a mean vector and one across it.

    `hessian` and `variance_function` return these; the constructor is not public. Everything
    but `to_dense` costs O(D).
    """

    # The matrix is across·(I − far·vvᵀ) + q·vvᵀ. Near the origin v is the mean and q the
    # coefficient, which keeps it smooth. Far out v is the direction and q = along, which keeps
    # an eigenvalue far below the other from cancelling.
    _vector: Array
    _far: Array  # 0 or 1
    _along: Array
    _across: Array
    _coefficient: Array  # (along − across)/‖mean‖²
    dtype: np.dtype = field(metadata={"static": True})

    __array_ufunc__ = None  # NumPy defers `array @ self` to this class.

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._vector.shape, self._vector.shape[-1])

    def _terms(self) -> tuple[Array, Array, Array]:
        return self._vector, self._far, jnp.where(self._far > 0, self._along, self._coefficient)

    def matvec(self, vector: ArrayLike) -> Array:
        """The product with vectors of shape (..., D); leading axes broadcast."""
        (x,) = floating(vector, at_least=self.dtype)
        check_same_dim("vector", vector_dim("vector", x), self.shape[-1])
        v, p, q = self._terms()
        dtype, x = x.dtype, widen(x)
        part = dot(v, x)[..., None] * v
        product = self._across[..., None] * (x - p[..., None] * part) + q[..., None] * part
        return product.astype(dtype)

    def __matmul__(self, other: ArrayLike) -> Array:
        """As for arrays: `other` is a vector (D,) or has columns (..., D, M)."""
        x = jnp.asarray(other)
        return self.matvec(x) if x.ndim < 2 else jax.vmap(self.matvec, -1, -1)(x)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        x = jnp.asarray(other)
        return self.matvec(x) if x.ndim < 2 else jax.vmap(self.matvec, -2, -2)(x)

    def inverse(self) -> "IdentityPlusRankOne":
        """The inverse, which has the same form."""
        coefficient = -self._coefficient / self._along / self._across
        return IdentityPlusRankOne(
            self._vector, self._far, 1 / self._along, 1 / self._across, coefficient, self.dtype
        )

    def diagonal(self) -> Array:
        """The diagonal, of shape (..., D)."""
        v, p, q = self._terms()
        across, p, q = (a[..., None] for a in (self._across, p, q))
        return (across * (1 - p * v * v) + q * v * v).astype(self.dtype)

    def trace(self) -> Array:
        """The sum of the eigenvalues."""
        return (self._along + (self.shape[-1] - 1) * self._across).astype(self.dtype)

    def logdet(self) -> Array:
        """The logarithm of the determinant."""
        value = jnp.log(self._along) + (self.shape[-1] - 1) * jnp.log(self._across)
        return value.astype(self.dtype)

    def to_dense(self) -> Array:
        """The matrices as an array of shape (..., D, D)."""
        v, p, q = self._terms()
        outer = v[..., :, None] * v[..., None, :]
        eye = jnp.broadcast_to(jnp.eye(self.shape[-1], dtype=v.dtype), outer.shape)
        across, p, q = (a[..., None, None] for a in (self._across, p, q))
        return (across * (eye - p * outer) + q * outer).astype(self.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.to_dense(), dtype)
