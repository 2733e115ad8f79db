"""The mixture of von Mises-Fisher distributions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import nan_gradient, nan_unless
from vmfjax._backend import is_traced
from vmfjax._checks import as_shape, check_same_dim, vector_dim
from vmfjax._distribution import VonMisesFisher
from vmfjax._mixture import statistics
from vmfjax._mixture.statistics import Scorer
from vmfjax._mixture.update import Params
from vmfjax._radial.log_partition import log_normalizer
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.base import RowKernel, Rows
from vmfjax._rows.reading import as_rows


@partial(jax.jit, static_argnums=1)
def _each(rows: Rows, kernel: RowKernel, scorer: Scorer) -> Array:
    scorer = jax.tree.map(lambda a: a.astype(jnp.promote_types(a.dtype, rows.dtype)), scorer)
    return rows.normalized().each(kernel, scorer)


def evaluate(kernel: RowKernel, scorer: Scorer, x: Any) -> Array:
    """`kernel` for each row of `x`, which if dense may have any leading axes."""
    leading = None
    if isinstance(x, Array | np.ndarray | list | tuple):
        x = _checks.as_numbers("x", x)
        dim = vector_dim("x", x)
        if x.ndim != 2:
            leading, x = x.shape[:-1], x.reshape(-1, dim)
    rows = as_rows(x)
    check_same_dim("x", rows.shape[1], len(scorer.natural))
    values = rows.unstore(rows.run(_each)(rows, kernel, scorer))
    return values if leading is None else values.reshape(leading + values.shape[1:])


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class Mixture:
    """A mixture of K von Mises-Fisher distributions; an immutable pytree.

    Its methods take rows as the fits do: dense, sparse, packed, sharded or streamed.

    Args:
        weights: K weights, not negative; they are scaled to sum to 1.
        means: Mean parameters of shape (K, D), inside the unit ball; or the components
            themselves, as a `VonMisesFisher` of batch shape (K,).
    """

    weights: Array
    components: VonMisesFisher

    def __init__(self, weights: ArrayLike, means: ArrayLike | VonMisesFisher) -> None:
        q = means if isinstance(means, VonMisesFisher) else VonMisesFisher.from_mean(means)
        w = jnp.asarray(weights, q.concentration.dtype)
        if w.ndim != 1 or w.shape != q.batch_shape:
            raise ValueError(
                f"weights must have shape (K,) and means (K, D), got {w.shape} and "
                f"{q.mean_direction.shape}."
            )
        if not is_traced(w):
            known = np.asarray(w)  # Inside a jit, JAX would trace operations on a constant too.
            if not (known.min(initial=0) >= 0 and 0 < known.sum() < np.inf):
                raise ValueError(f"weights must be finite, not negative and not all zero: {w}.")
        self.__dict__.update(weights=nan_unless(w.min() >= 0, w / w.sum()), components=q)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = "weights", "components"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Self:
        mixture = object.__new__(cls)
        mixture.__dict__.update(weights=leaves[0], components=leaves[1])
        return mixture

    @classmethod
    def _of(cls, weights: Array, directions: Array, kappa: Array) -> Self:
        """From values that are already valid, bit for bit."""
        leaves = directions, kappa, jnp.zeros_like(directions)
        return cls.tree_unflatten(
            None, (weights, VonMisesFisher.tree_unflatten(kappa.dtype, leaves))
        )

    def _check_single(self) -> None:
        if self.weights.ndim != 1:
            raise ValueError(
                f"This is a batch of mixtures, with weights of shape {self.weights.shape}. "
                "Use jax.vmap over it, or pick one with jax.tree.map(lambda a: a[i], mixture)."
            )

    def _params(self, dtype: Any) -> Params:
        self._check_single()
        fields = self.weights, self.mean_directions, self.concentrations
        weights, directions, kappa = (jnp.asarray(a, dtype) for a in fields)
        return Params(weights, directions, kappa, log_normalizer(kappa, self.dim))

    @jax.jit
    def _scorer(self) -> Scorer:
        params, q = self._params(self.weights.dtype), self.components
        natural = params.kappa[:, None] * params.directions + q._tilt
        return Scorer.of(params.weights, natural, params.log_normalizer + q._tilt_energy)

    @property
    def n_components(self) -> int:
        return self.weights.shape[-1]

    @property
    def dim(self) -> int:
        return self.components.dim

    @property
    def means(self) -> Array:
        """The mean parameters, (K, D). They are shorter than 1; see `mean_directions`."""
        return self.components.mean

    @property
    def mean_directions(self) -> Array:
        return self.components.mean_direction

    @property
    def concentrations(self) -> Array:
        return self.components.concentration

    def log_prob(self, x: Any) -> Array:
        """The log density at the direction of each row."""
        return evaluate(statistics.log_density, self._scorer(), x) - log_area(self.dim)

    def responsibilities(self, x: Any) -> Array:
        """The posterior over components for each row, of shape (..., K)."""
        return evaluate(statistics.responsibilities, self._scorer(), x)

    def predict(self, x: Any) -> Array:
        """The most probable component of each row; −1 for a bad row that is traced."""
        return evaluate(statistics.best_component, self._scorer(), x)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape `sample_shape + (D,)`.

        Gradients reach the components. The choice among them is discrete, so the gradient
        with respect to `weights` is NaN.
        """
        return self._sample(key, as_shape(sample_shape))[0]

    @partial(jax.jit, static_argnums=2)
    def _sample(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        self._check_single()
        label_key, key = jax.random.split(key)
        labels = jax.random.choice(label_key, self.n_components, shape, p=self.weights)
        x = jax.tree.map(lambda a: a[labels], self.components).sample(key)
        return nan_gradient(x, self.weights), labels

    def prune(self) -> "Mixture":
        """The same mixture without its components of weight 0. Not for use under `jit`."""
        self._check_single()
        kept = np.flatnonzero(self.weights)
        return jax.tree.map(lambda a: a[kept], self)
