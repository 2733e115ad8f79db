"""The mixture of von Mises-Fisher distributions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import as_array, nan_gradient, nan_unless
from vmfjax._backend import is_traced, namespace, place_beside, to_device, to_host
from vmfjax._checks import as_shape, check_same_dim, vector_dim
from vmfjax._distribution.von_mises_fisher import VonMisesFisher, tilt, tilt_energy
from vmfjax._em import scores
from vmfjax._em.scores import ByProduct, Scorer
from vmfjax._em.update import Params
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data
from vmfjax._rows.reading import read
from vmfjax._types import FloatK, FloatKD, FloatN, FloatNK, IntN


def for_each_row(
    algorithm: Callable[..., Any], model: Any, shape: Any, x: Any, deliver: bool = True
) -> Array:
    """`algorithm(data, model)` for a model of (K, D) `shape`. Dense `x` may have leading axes."""
    leading = None
    if isinstance(x, Array | np.ndarray | list | tuple):
        x = _checks.as_numbers("x", x)
        dim = vector_dim("x", x)
        if x.ndim != 2:
            leading, x = x.shape[:-1], x.reshape(-1, dim)
    given = read(x, None, shape[0], model)
    check_same_dim("x", given.rows.shape[1], shape[1])
    values = given.rows.placement.unstore(given.run(algorithm, model))
    values = values if leading is None else values.reshape(leading + values.shape[1:])
    return given.deliver(values) if deliver else values


@jax.jit
def _shares(weights: Array) -> Array:
    return nan_unless(weights.min() >= 0, weights / weights.sum())


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False, repr=False)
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
        w = as_array(
            _checks.as_numbers("weights", weights), q.concentration.dtype, [q.concentration]
        )
        if w.ndim != 1 or w.shape != q.batch_shape:
            raise ValueError(
                f"weights must have shape (K,) and means (K, D), got {w.shape} and "
                f"{q.mean_direction.shape}."
            )
        if not is_traced(w):
            known = to_host(w)  # Inside a jit, JAX would trace operations on a constant too.
            if not (known.min(initial=0) >= 0 and 0 < known.sum() < np.inf):
                raise ValueError(f"weights must be finite, not negative and not all zero: {w}.")
        self.__dict__.update(weights=_shares(w), components=q)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = "weights", "components"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Self:
        mixture = object.__new__(cls)
        mixture.__dict__.update(weights=leaves[0], components=leaves[1])
        return mixture

    def __repr__(self) -> str:
        q = self.components
        if not hasattr(getattr(q, "mean_direction", None), "shape"):  # Leaves may be anything.
            return f"Mixture(weights={self.weights!r}, components={q!r})"
        return f"Mixture(dim={q.dim}, weights={self.weights}, concentrations={q.concentration})"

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
        return evaluate(log_prob, self, x)

    def responsibilities(self, x: Any) -> Array:
        """The posterior over components for each row, of shape (..., K)."""
        return evaluate(responsibilities, self, x)

    def predict(self, x: Any) -> Array:
        """The most probable component of each row; −1 for a bad row that is traced."""
        return evaluate(predict, self, x)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape `sample_shape + (D,)`.

        Gradients reach the components. The choice among them is discrete, so the gradient
        with respect to `weights` is NaN.
        """
        _checks.check_key(key)
        return sample_with_labels(self, key, as_shape(sample_shape))[0]

    def prune(self) -> "Mixture":
        """The same mixture without its components of weight 0. Not for use under `jit`."""
        check_single(self)
        kept = np.flatnonzero(to_host(self.weights))
        return to_device(jax.tree.map(lambda a: a[kept], to_host(self)), place_beside(self))


def assemble(weights: FloatK, directions: FloatKD, kappa: FloatK) -> Mixture:
    """A mixture from values that are already valid, bit for bit."""
    dtype = jax.dtypes.canonicalize_dtype(kappa.dtype)
    leaves = directions, kappa, namespace(directions).zeros_like(directions)
    return Mixture.tree_unflatten(None, (weights, VonMisesFisher.tree_unflatten(dtype, leaves)))


def check_single(mixture: Any) -> None:
    if not isinstance(mixture, Mixture):
        hint = " Pass its .mixture." if hasattr(mixture, "mixture") else ""
        raise TypeError(f"mixture must be a Mixture, got {type(mixture).__name__}.{hint}")
    if mixture.weights.ndim != 1:
        raise ValueError(
            f"This is a batch of mixtures, with weights of shape {mixture.weights.shape}. "
            "Use jax.vmap over it, or pick one with jax.tree.map(lambda a: a[i], mixture)."
        )


def parameters(mixture: Mixture, dtype: Any) -> tuple[FloatK, FloatKD, FloatK]:
    """The inverse of `assemble`."""
    check_single(mixture)
    arrays = mixture.weights, mixture.mean_directions, mixture.concentrations
    weights, directions, kappa = (a.astype(dtype) for a in arrays)
    return weights, directions, kappa


def scorer(mixture: Mixture, dtype: Any, posterior_kappa: FloatK | None = None) -> Scorer:
    params = Params.of(*parameters(mixture, dtype))._replace(posterior_kappa=posterior_kappa)
    if not is_traced(mixture):  # Then there are no derivatives to carry.
        return params.scorer()
    natural, energy = (f(mixture.components).astype(dtype) for f in (tilt, tilt_energy))
    return params.scorer()._replace(tilt=ByProduct(natural.T, -energy))


@partial(jax.jit, static_argnums=2)
def sample_with_labels(mixture: Mixture, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    check_single(mixture)
    label_key, key = jax.random.split(key)
    labels = jax.random.choice(label_key, mixture.n_components, shape, p=mixture.weights)
    x = mixture.components[labels].sample(key)
    return jnp.asarray(nan_gradient(x, mixture.weights)), labels


def evaluate(
    algorithm: Callable[..., Any], mixture: Mixture, x: Any, deliver: bool = True
) -> Array:
    """One of the last three functions. Unless delivered, its result may be NumPy's."""
    check_single(mixture)
    return for_each_row(algorithm, mixture, mixture.mean_directions.shape, x, deliver)


def _scorer_for(data: Data, mixture: Mixture) -> Scorer:
    return scorer(mixture, np.promote_types(data.dtype, mixture.weights.dtype))


def log_prob(data: Data, mixture: Mixture) -> FloatN:
    return _scorer_for(data, mixture).each(data, scores.log_density) - log_area(data.dim)


def responsibilities(data: Data, mixture: Mixture) -> FloatNK:
    return _scorer_for(data, mixture).each(data, scores.responsibilities)


def predict(data: Data, mixture: Mixture) -> IntN:
    return scores.labels_of(data, _scorer_for(data, mixture))
