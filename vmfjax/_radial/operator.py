"""Symmetric matrices of the form identity plus rank one, held in O(D)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _limits
from vmfjax._arrays import floating, widen
from vmfjax._backend.arrays import dot
from vmfjax._checks import check_same_dim, vector_dim
from vmfjax._masking import memberwise

T = TypeVar("T")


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
        """The shape (..., D, D) that the dense matrices would have."""
        return (*self._vector.shape, self._vector.shape[-1])

    def _terms(self) -> tuple[Array, Array, Array]:
        return self._vector, self._far, jnp.where(self._far > 0, self._along, self._coefficient)

    def _is_finite(self) -> Array:
        return jnp.isfinite(self._along) & jnp.isfinite(self._across)

    def _is_invertible(self) -> Array:
        return self._is_finite() & (self._along != 0) & (self._across != 0)

    def matvec(self, vector: ArrayLike) -> Array:
        """The product with vectors of shape (..., D); leading axes broadcast."""
        (x,) = floating(vector, at_least=self.dtype)
        check_same_dim("vector", vector_dim("vector", x), self.shape[-1])
        return _matvec(self, widen(x)).astype(x.dtype)

    def __matmul__(self, other: ArrayLike) -> Array:
        """As for arrays: `other` is a vector (D,) or has columns (..., D, M)."""
        x = jnp.asarray(other)
        return self.matvec(x) if x.ndim < 2 else jax.vmap(self.matvec, -1, -1)(x)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        x = jnp.asarray(other)
        return self.matvec(x) if x.ndim < 2 else jax.vmap(self.matvec, -2, -2)(x)

    def inverse(self) -> "IdentityPlusRankOne":
        """The inverse, which is an `IdentityPlusRankOne` too."""
        return _for_each(_inverse, self._is_invertible(), self)

    def diagonal(self) -> Array:
        """The diagonal, of shape (..., D)."""
        return _for_each(diagonal, self._is_finite(), self)

    def trace(self) -> Array:
        """The sum of the eigenvalues, of shape (...)."""
        return (self._along + (self.shape[-1] - 1) * self._across).astype(self.dtype)

    def logdet(self) -> Array:
        """The logarithm of the determinant, of shape (...)."""
        return _for_each(_logdet, self._is_invertible(), self)

    def to_dense(self) -> Array:
        """The matrices as an array of shape (..., D, D)."""
        return _for_each(to_dense, self._is_finite(), self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.to_dense(), dtype)


@partial(jax.jit, static_argnums=0)
def _for_each(f: Callable[[IdentityPlusRankOne], T], regular: Array, a: IdentityPlusRankOne) -> T:
    return memberwise(regular, f, a)


@jax.jit
def _matvec(a: IdentityPlusRankOne, x: Array) -> Array:
    def product(a: IdentityPlusRankOne, x: Array) -> Array:
        v, p, q = a._terms()
        part = dot(v, x)[..., None] * v
        return a._across[..., None] * (x - p[..., None] * part) + q[..., None] * part

    shape, rank = jnp.broadcast_shapes(a._far.shape, x.shape[:-1]), a._far.ndim
    a = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[rank:]), a)
    x = jnp.broadcast_to(x, a._vector.shape)
    return memberwise(a._is_finite() & jnp.isfinite(x).all(axis=-1), product, a, x)


def _inverse(a: IdentityPlusRankOne) -> IdentityPlusRankOne:
    coefficient = -a._coefficient / a._along / a._across
    return IdentityPlusRankOne(a._vector, a._far, 1 / a._along, 1 / a._across, coefficient, a.dtype)


def _logdet(a: IdentityPlusRankOne) -> Array:
    return (jnp.log(a._along) + (a.shape[-1] - 1) * jnp.log(a._across)).astype(a.dtype)


def diagonal(a: IdentityPlusRankOne) -> Array:
    v, p, q = a._terms()
    across, p, q = (term[..., None] for term in (a._across, p, q))
    return (across * (1 - p * v * v) + q * v * v).astype(a.dtype)


def to_dense(a: IdentityPlusRankOne) -> Array:
    _limits.check_product("The number of entries of dense matrices", a.shape, _limits.ENTRIES)
    v, p, q = a._terms()
    outer = v[..., :, None] * v[..., None, :]
    eye = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=v.dtype), outer.shape)
    across, p, q = (term[..., None, None] for term in (a._across, p, q))
    return (across * (eye - p * outer) + q * outer).astype(a.dtype)
