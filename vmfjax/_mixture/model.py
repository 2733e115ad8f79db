"""The mixture of von Mises-Fisher distributions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks, _tree_at
from vmfjax._arrays import as_array, common_dtype
from vmfjax._backend import is_traced, namespace, place_beside, to_device, to_host
from vmfjax._checks import as_shape, check_same_dim, vector_dim
from vmfjax._distribution.formulas import tilt_energy
from vmfjax._distribution.parameters import Parameters
from vmfjax._distribution.von_mises_fisher import VonMisesFisher
from vmfjax._em import scores
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.scores import ByProduct, Scorer
from vmfjax._em.statistics import Statistics
from vmfjax._leaves import Unconstrained, are_arrays, computed
from vmfjax._masking import zero_valued
from vmfjax._mixture import batch
from vmfjax._mixture.validity import nan_for_bad_rows
from vmfjax._mixture.weights import Weights, from_logits, from_weights, leaves_for, of_leaves
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data
from vmfjax._rows.reading import read
from vmfjax._types import FloatK, FloatKD, FloatN, FloatNK, IntN

if TYPE_CHECKING:
    from vmfjax._mixture.sufficient import SufficientStatistics

# While `equinox.tree_at` replaces the weights, this stands for the logits that will follow them.
_FROM_WEIGHTS = object()


def _plain_leaves(*leaves: Any) -> tuple[Any, Any]:
    return _FROM_WEIGHTS, computed(of_leaves, *leaves).plain if are_arrays(leaves) else leaves[1]


def for_each_row(
    algorithm: Callable[..., Any], model: Any, shape: Any, x: Any, deliver: bool = True
) -> Any:
    """`algorithm(data, model)` for a model of (K, D) `shape`. Dense `x` may have leading axes."""
    leading = None
    if isinstance(x, Array | np.ndarray | list | tuple):
        x = _checks.as_numbers("x", x)
        dim = vector_dim("x", x)
        if x.ndim != 2:
            leading, x = x.shape[:-1], x.reshape(-1, dim)
    given = read(x, None, shape[0], model)
    check_same_dim("x", given.rows.shape[1], shape[1])
    values = jax.tree.map(given.rows.placement.unstore, given.run(algorithm, model))
    if leading is not None:
        values = jax.tree.map(lambda a: a.reshape(leading + a.shape[1:]), values)
    return given.deliver(values) if deliver else values


def _aligned(name: str, values: ArrayLike, q: VonMisesFisher) -> tuple[Array, VonMisesFisher]:
    """One number for each component, and the components, with their batch axes broadcast."""
    given = _checks.as_numbers(name, values)
    if given.dtype.kind in "cSUMm":
        raise ValueError(f"{name} must hold real numbers, got dtype {given.dtype}.")
    if not given.ndim or given.shape[-1:] != q.batch_shape[-1:] or not given.shape[-1]:
        raise ValueError(
            f"{name} must have shape (..., K) and the components batch shape (..., K), "
            f"got {given.shape} and {q.batch_shape}."
        )
    shape = _checks.broadcast(name, given.shape, q.batch_shape)
    if q.batch_shape != shape:
        q = q._rearranged(lambda leaf, rank: jnp.broadcast_to(leaf, shape + (q.dim,) * rank))
    given = as_array(given, common_dtype(q.dtype, np.float32), q._leaves)
    return given if given.shape == shape else jnp.broadcast_to(given, shape), q


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Mixture(Unconstrained[Weights]):
    """A mixture of K von Mises-Fisher distributions, or a batch of them; an immutable pytree.

    A single mixture takes rows as the fits do: dense, sparse, packed, sharded or streamed. A batch
    takes dense rows, whose leading axes broadcast with `batch_shape`. Whatever an optimizer does
    to its leaves, it remains a distribution. As for `VonMisesFisher`, an attribute of a gradient is
    therefore no derivative. To read the gradient in the weights, build the mixture inside the loss.

    Args:
        weights: Of shape (..., K), not negative; they are scaled to sum to 1.
        means: Mean parameters of shape (..., K, D), inside the unit ball; or the components
            themselves, as a `VonMisesFisher` of batch shape (..., K).

    Examples:
        >>> mixture = vmf.Mixture([3, 1], vmf.VonMisesFisher(jnp.eye(2), 10.0))
        >>> print(mixture.weights)
        [0.75 0.25]
        >>> print(mixture.predict([[0.1, 2.0], [5.0, 1.0]]))
        [1 0]
    """

    if not TYPE_CHECKING:  # This is a property. As a field too, `dataclasses.asdict` finds it.
        weights: Array
    components: VonMisesFisher

    _constrain = of_leaves

    def __init__(self, weights: ArrayLike, means: ArrayLike | VonMisesFisher) -> None:
        q = means if isinstance(means, VonMisesFisher) else VonMisesFisher.from_mean(means)
        w, q = _aligned("weights", weights, q)
        if not is_traced(w):
            known = to_host(w)  # Inside a jit, JAX would trace operations on a constant too.
            total = known.sum(axis=-1)
            if not np.all((known.min(axis=-1) >= 0) & (total > 0) & (total < np.inf)):
                raise ValueError(f"weights must be finite, not negative and not all zero: {w}.")
        self._fill(*computed(from_weights, w), q)

    @classmethod
    def from_logits(cls, logits: ArrayLike, components: VonMisesFisher) -> Self:
        """The mixture with weights softmax(logits), which may be too small for a float to hold.

        Args:
            logits: Of shape (..., K). One that is −∞, or 10⁸ below the largest, gives weight 0.
            components: Of batch shape (..., K).

        Returns:
            A mixture of batch shape (...).
        """
        if not isinstance(components, VonMisesFisher):
            raise TypeError(
                f"components must be a VonMisesFisher, got {type(components).__name__}. For a "
                "network's outputs, use VonMisesFisher.from_unconstrained."
            )
        given, q = _aligned("logits", logits, components)
        if not is_traced(given) and not np.isfinite(to_host(given).max(axis=-1)).all():
            raise ValueError(f"logits must not be NaN, +inf or all -inf: {given}.")
        return object.__new__(cls)._fill(*computed(from_logits, given), q)

    def _fill(self, leaves: Sequence[Any], known: Weights | None, components: Any) -> Self:
        self.__dict__.update(_leaves=leaves, _known=known, components=components)
        return self

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, ("_logits", "_weights", "components"))
        return list(zip(keys, (*self._leaves, self.components), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Self:
        logits, weights, components = leaves
        if logits is _FROM_WEIGHTS:  # A mask or a filter for the weights applies to both leaves.
            logits, weights = leaves_for(weights) if are_arrays([weights]) else (weights, weights)
        return object.__new__(cls)._fill((logits, weights), None, components)

    def __getstate__(self) -> dict[str, Any]:
        return {"_leaves": tuple(self._leaves), "components": self.components}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_leaves" in state:
            leaves = state["_leaves"]
        else:  # Releases up to 0.2 stored the weights alone.
            from vmfjax.compat._fields import logits

            leaves = logits(state["weights"], state["components"]), state["weights"]
        self._fill(leaves, None, state["components"])

    def __repr__(self) -> str:
        if not are_arrays(jax.tree.leaves(self, lambda node: node is None)):
            return f"Mixture(logits={self._leaves[0]!r}, components={self.components!r})"
        parts = f"dim={self.dim}, weights={self.weights}, concentrations={self.concentrations}"
        return f"Mixture({parts})"

    def __getitem__(self, index: Any) -> Self:
        """The mixtures at `index`, which is as for an array of shape `batch_shape`."""
        parts = (*_checks.batch_index(index, self.batch_shape), slice(None))
        leaves, known = jax.tree.map(lambda a: a[parts], (self._leaves, self._known))
        return object.__new__(type(self))._fill(leaves, known, self.components[parts])

    __iter__ = None  # Indexing does not make it a sequence.

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape (...) of the batch. It is () for a single mixture."""
        return self.components.batch_shape[:-1]

    @property
    def n_components(self) -> int:
        """K, the number of components."""
        return self.components.batch_shape[-1]

    @property
    def dim(self) -> int:
        """D, the length of the vectors."""
        return self.components.dim

    @property
    def weights(self) -> Array:
        """The share of each component, of shape (..., K). They sum to 1."""
        if not are_arrays(self._leaves):
            return _tree_at.wrapper_for(self, 1, _plain_leaves)
        return _tree_at.note_reading(self._leaves, 1, self._constrained.plain)

    @property
    def log_weights(self) -> Array:
        """The logarithms of the weights, of shape (..., K). They stay accurate below 1e-38."""
        return self._constrained.differentiable_log()

    @property
    def mean(self) -> Array:
        """The mean E[x] of the whole mixture, of shape (..., D)."""
        return batch.mean(self._constrained, self.components._constrained).astype(
            self.components.dtype
        )

    @property
    def means(self) -> Array:
        """The components' means, of shape (..., K, D). Each is shorter than 1."""
        return self.components.mean

    @property
    def mean_directions(self) -> Array:
        """The components' unit directions, of shape (..., K, D)."""
        return self.components.mean_direction

    @property
    def concentrations(self) -> Array:
        """The components' κ, of shape (..., K)."""
        return self.components.concentration

    def log_prob(self, x: Any) -> Array:
        """The log density log Σ w_k p_k(x), at the direction of each row.

        Args:
            x: Rows of length D. A single mixture takes any kind that `fit_mixture` does, and dense
                rows may have leading axes. A batch takes dense rows whose leading axes broadcast
                with it.

        Returns:
            One value for each row.
        """
        return self._evaluate(log_prob, batch.log_prob, x)

    def responsibilities(self, x: Any) -> Array:
        """The posterior probability of each component for each row, w_k p_k(x) / p(x).

        Args:
            x: Rows of length D. A single mixture takes any kind that `fit_mixture` does, and dense
                rows may have leading axes. A batch takes dense rows whose leading axes broadcast
                with it.

        Returns:
            K values for each row, which sum to 1.
        """
        return self._evaluate(responsibilities, batch.responsibilities, x)

    def predict(self, x: Any) -> Array:
        """The most probable component of each row.

        Args:
            x: Rows of length D. A single mixture takes any kind that `fit_mixture` does, and dense
                rows may have leading axes. A batch takes dense rows whose leading axes broadcast
                with it.

        Returns:
            An integer for each row. A traced row that has no direction gets −1.
        """
        return self._evaluate(predict, batch.predict, x)

    def statistics(self, x: Any, sample_weight: ArrayLike | None = None) -> "SufficientStatistics":
        """The E-step: each component's count Σ γ and sum Σ γ x, with γ its responsibilities.

        `mixture.statistics(x).mixture()` is one step of EM. No N × K array is formed.

        Args:
            x: N rows of length D, of any kind that `fit_mixture` takes.
            sample_weight: N weights that count as repeats of the rows.

        Returns:
            Statistics with counts of shape (K,) and sums of shape (K, D).
        """
        from vmfjax._mixture import sufficient, summing  # They build on this class.

        check_single(self)
        sums = summing.of_posterior(x, self, sample_weight)
        return sufficient.SufficientStatistics.tree_unflatten(None, sums)

    def _evaluate(self, single: Callable[..., Any], several: Callable[..., Any], x: Any) -> Array:
        if not self.batch_shape:
            return evaluate(single, self, x)
        q, points = self.components._with_points(batch.checked_points(x, self.batch_shape))
        return several(self._constrained, q, points)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws from the mixture.

        Gradients reach the components. The choice among them is discrete, so the gradient in the
        weights is NaN.

        Args:
            key: One JAX random key.
            sample_shape: The number of draws for each member of the batch, or their shape.

        Returns:
            Unit vectors of shape `sample_shape + batch_shape + (D,)`.
        """
        _checks.check_key(key)
        return sample_with_labels(self, key, as_shape(sample_shape))[0]

    def prune(self) -> "Mixture":
        """The same mixture without its components of weight 0. Not for use under `jit`."""
        check_single(self)
        kept = np.flatnonzero((known := to_host(self)).log_weights != -np.inf)
        return to_device(jax.tree.map(lambda a: a[kept], known), place_beside(self))


def assemble(
    weights: FloatK | Weights, directions: FloatKD, kappa: FloatK, tilt: FloatKD | None = None
) -> Mixture:
    """A mixture from values that are already valid, bit for bit."""
    tilt = namespace(directions).zeros_like(directions) if tilt is None else tilt
    leaves: Any = directions, kappa, tilt
    q = VonMisesFisher.tree_unflatten(
        jax.dtypes.canonicalize_dtype(kappa.dtype), Parameters(*leaves)
    )
    known = weights if isinstance(weights, Weights) else Weights.of_shares(weights)
    return object.__new__(Mixture)._fill(known.leaves(), known, q)


def tilt_of(params: Params, stats: Statistics, options: Options) -> FloatKD:
    """The `Parameters.tilt` of an M-step, which found `params` from `stats`."""
    own_kappa = not options.fixed and (not options.tied or options.n_components == 1)
    if not (is_traced(stats) and own_kappa and options.estimator == "ml"):
        return namespace(params.directions).zeros_like(params.directions)
    # Where a component's rows cancel, κ = 0, and η = D μ to second order.
    cancelled = (params.kappa == 0) & (params.weights > 0)
    natural = params.directions.shape[-1] * zero_valued(stats.means())
    return jnp.where(cancelled[..., None], natural, 0)


def mixture_of(params: Params, stats: Statistics, options: Options) -> Mixture:
    """The mixture of such an M-step."""
    tilt = tilt_of(params, stats, options)
    return assemble(params.weights, params.directions, params.kappa, tilt)


def check_single(mixture: Any) -> None:
    if not isinstance(mixture, Mixture):
        hint = " Pass its .mixture." if hasattr(mixture, "mixture") else ""
        raise TypeError(f"mixture must be a Mixture, got {type(mixture).__name__}.{hint}")
    if mixture.batch_shape:
        raise ValueError(
            f"This is a batch of mixtures, of shape {mixture.batch_shape}, where one is needed. "
            "Pick one with mixture[i], or use jax.vmap over the batch."
        )


def parameters(mixture: Mixture, dtype: Any) -> tuple[FloatK, FloatKD, FloatK]:
    """The inverse of `assemble`. A weight that is too small for `dtype` does not become 0."""
    check_single(mixture)
    (plain, log), q = mixture._constrained, mixture.components._constrained
    plain, directions, kappa = (a.astype(dtype) for a in (plain, q.direction, q.kappa))
    tiny = float(np.finfo(dtype).tiny)
    return namespace(plain).where((plain < tiny) & (log > -np.inf), tiny, plain), directions, kappa


def scorer(
    mixture: Mixture, dtype: Any, hard: bool, posterior_kappa: FloatK | None = None
) -> Scorer:
    """The scores under `mixture`, for hard assignments or for soft ones."""
    weights, q = mixture._constrained, mixture.components._constrained
    q = jax.tree.map(lambda a: a.astype(dtype), q)
    present = (weights.log > -np.inf).astype(dtype)
    params = Params.of(present, q.direction, q.kappa)._replace(posterior_kappa=posterior_kappa)
    if hard or not is_traced(q):
        return params.scorer(weights.log.astype(dtype))
    # These two carry the derivatives at κ = 0 and at a weight of 0.
    (log, factors), tilt = weights.split(dtype), ByProduct(q.tilt.T, -tilt_energy(q))
    return params.scorer(log)._replace(tilt=tilt, factors=factors)


def sample_with_labels(mixture: Mixture, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    q = mixture.components
    return batch.sample(mixture._constrained, q._constrained, key, shape, q.dtype)


def evaluate(
    algorithm: Callable[..., Any], mixture: Mixture, x: Any, deliver: bool = True
) -> Array:
    """Run `log_prob`, `responsibilities` or `predict`.

    With `deliver=False` the result may be a NumPy array.
    """
    return for_each_row(algorithm, mixture, (mixture.n_components, mixture.dim), x, deliver)


def _scorer_for(data: Data, mixture: Mixture, hard: bool = False) -> Scorer:
    return scorer(mixture, np.promote_types(data.dtype, mixture.weights.dtype), hard)


@nan_for_bad_rows
def log_prob(data: Data, mixture: Mixture) -> FloatN:
    return _scorer_for(data, mixture).map_blocks(data, scores.log_density) - log_area(data.dim)


@nan_for_bad_rows
def responsibilities(data: Data, mixture: Mixture) -> FloatNK:
    return _scorer_for(data, mixture).map_blocks(data, scores.responsibilities)


@nan_for_bad_rows
def predict(data: Data, mixture: Mixture) -> IntN:
    return scores.labels_of(data, _scorer_for(data, mixture, hard=True))
