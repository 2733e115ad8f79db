"""The von Mises-Fisher distribution for NumPyro.

Importing this module also gives NumPyro's `sphere` constraint an unconstraining transform, if
it has none, so that NUTS and automatic guides can handle a latent direction.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _distribution
from vmfjax._arrays import floating, polar, unit_or_stand_in, widen
from vmfjax._backend import is_traced
from vmfjax._checks import check_dim, checked_concentration, vector_dim
from vmfjax._leaves import are_arrays
from vmfjax._masking import nan_unless
from vmfjax.compat._numpyro import stored_fields

try:
    from numpyro.distributions import Distribution, biject_to, constraints, kl, transforms, util
except ImportError as error:
    raise ImportError(
        "vmfjax.numpyro needs NumPyro: pip install numpyro, or vmfjax's extra [numpyro]."
    ) from error

__all__ = ["VonMisesFisher"]

_SHELL_WIDTH = 0.2


class _NearSphere(type(constraints.sphere)):  # type: ignore[misc]
    """NumPyro's `sphere`, with room for rounded data.

    It holds vectors whose length is within 1% of 1. Integers cannot be scaled to that, so for
    them it holds any vector but zero.
    """

    def __call__(self, x: Any) -> Any:
        xp = jnp if is_traced(x) else np
        x = xp.asarray(x)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x.any(axis=-1)
        return abs(xp.linalg.norm(widen(x), axis=-1) - 1) <= 0.01

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, type(constraints.sphere))


class VonMisesFisher(Distribution):
    """`vmfjax.VonMisesFisher` as a NumPyro distribution, with reparametrized samples.

    Args:
        mean_direction: Vectors of shape (..., D). They are scaled to unit length.
        concentration: κ ≥ 0, of shape (...). Zero gives the uniform law on the sphere.
    """

    arg_constraints = {  # noqa: RUF012
        "mean_direction": constraints.sphere,
        "concentration": constraints.nonnegative,
    }
    support = _NearSphere()
    reparametrized_params = ["mean_direction", "concentration"]  # noqa: RUF012

    def __init__(
        self,
        mean_direction: ArrayLike,
        concentration: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        direction = floating(mean_direction, concentration)[0]
        vector_dim("mean_direction", direction)
        kappa = checked_concentration(concentration, direction, direction.shape[:-1])
        batch_shape, event_shape = self.infer_shapes(direction.shape, kappa.shape)
        # NumPyro's `scan` stacks parameters along a new first axis, so they need one batch rank.
        direction = jnp.expand_dims(direction, range(len(batch_shape) + 1 - direction.ndim))
        self.mean_direction = nan_unless(*unit_or_stand_in(direction))
        self.concentration = jnp.expand_dims(kappa, range(len(batch_shape) - kappa.ndim))
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @classmethod
    def from_natural(cls, natural: ArrayLike, *, validate_args: bool | None = None) -> Self:
        """As `vmfjax.VonMisesFisher.from_natural`. Its gradients are right at 0 too."""
        return cls._of(_distribution.VonMisesFisher.from_natural(natural), validate_args)

    @classmethod
    def from_mean(cls, mean: ArrayLike, *, validate_args: bool | None = None) -> Self:
        """As `vmfjax.VonMisesFisher.from_mean`."""
        return cls._of(_distribution.VonMisesFisher.from_mean(mean), validate_args)

    @classmethod
    def from_unconstrained(
        cls,
        outputs: ArrayLike,
        *,
        max_concentration: float = 1e8,
        validate_args: bool | None = None,
    ) -> Self:
        """As `vmfjax.VonMisesFisher.from_unconstrained`. It suits a guide that begins at 0."""
        build = _distribution.VonMisesFisher.from_unconstrained
        return cls._of(build(outputs, max_concentration=max_concentration), validate_args)

    @classmethod
    def _of(cls, core: _distribution.VonMisesFisher, validate_args: bool | None) -> Self:
        direction, kappa, tilt = core._constrained
        adapter = cls(direction, kappa, validate_args=validate_args)
        adapter.mean_direction = jnp.where((kappa == 0)[..., None], tilt, adapter._vector)
        return adapter

    @property
    def _vector(self) -> Any:
        """The leaf that holds the direction.

        At η = 0 the direction and κ have no derivatives. There the constructors that are smooth
        store η itself, which carries them. So every instance has the same two leaves.
        """
        return vars(self)["mean_direction"]

    @property
    def mean_direction(self) -> Any:
        """The unit vector m, of shape (..., D). For η = 0 it is the first axis."""
        if not are_arrays([vector := self._vector]) or not vector.ndim:
            return vector
        xp = jnp if is_traced(vector) else np
        at_origin = (xp.asarray(vector) == 0).all(axis=-1, keepdims=True)
        if xp is np and not at_origin.any():
            return vector
        with jax.ensure_compile_time_eval():
            return jnp.where(at_origin, polar(jnp.zeros_like(vector))[0], vector)

    @mean_direction.setter
    def mean_direction(self, vector: Any) -> None:
        self.__dict__["mean_direction"] = vector

    # NumPyro takes the order of the fields from a set, which differs from process to process.

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_data_fields(), reverse=True))

    @classmethod
    def gather_pytree_aux_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_aux_fields()))

    def tree_flatten(self) -> tuple[Any, Any]:
        leaves, static = super().tree_flatten()
        names = self.gather_pytree_data_fields(), self.gather_pytree_aux_fields()
        return leaves, (names, static)

    @classmethod
    def tree_unflatten(cls, aux_data: Any, params: Any) -> Self:
        fields = stored_fields(aux_data, params)
        return super().tree_unflatten(
            [fields[name] for name in cls.gather_pytree_aux_fields()],
            [fields[name] for name in cls.gather_pytree_data_fields()],
        )

    @classmethod
    def infer_shapes(
        cls, mean_direction: tuple[int, ...], concentration: tuple[int, ...]
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch and event shapes, from the shapes of the two parameters."""
        event_shape = (check_dim(mean_direction[-1] if mean_direction else 1),)
        return jnp.broadcast_shapes(tuple(mean_direction[:-1]), tuple(concentration)), event_shape

    @property
    def _core(self) -> _distribution.VonMisesFisher:
        core = _distribution.VonMisesFisher(self.mean_direction, self.concentration)
        parameters, vector = core._constrained, self._vector
        if is_traced(vector):
            tilt = jnp.where((vector == 0).all(axis=-1, keepdims=True), vector, 0)
            tilt = jnp.broadcast_to(widen(tilt), (*core.batch_shape, core.dim))
            parameters = parameters._replace(tilt=tilt)
        # κ is at least float32, and must not decide the dtype of draws.
        return core.tree_unflatten(
            vector.dtype if vector.dtype.itemsize < 4 else core.dtype, parameters
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Reparametrized draws, of shape `sample_shape + batch_shape + (D,)`."""
        return self._core.sample(key, sample_shape)

    @util.validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density at the direction of `value`, which has shape (..., D)."""
        return self._core.log_prob(value)

    def entropy(self) -> Array:
        """The differential entropy, of shape `batch_shape`."""
        return self._core.entropy()

    @property
    def mean(self) -> Array:
        """E[x], of length at least 1e-30: `init_to_mean` needs a direction even where κ = 0."""
        core = self._core
        return core.mean + 1e-30 * core.mode

    @property
    def mode(self) -> Array:
        """The mean direction, of shape (..., D)."""
        return self._core.mode

    @property
    def variance(self) -> Array:
        """The variance of each coordinate."""
        return self._core.variance()


@kl.dispatch(VonMisesFisher, VonMisesFisher)
def kl_divergence(p: VonMisesFisher, q: VonMisesFisher) -> Array:
    return p._core.kl_divergence(q._core)


def _log_shell_mass(dim: int) -> float:
    """log ∫ exp(−(ρ − 1)²/2σ²) ρ^(D−1) dρ over ρ > 0, by the trapezoid rule in log ρ."""
    mode = 0.5 + np.sqrt(0.25 + dim * _SHELL_WIDTH**2)
    log_radius, step = np.linspace(-100, 12, 1000, retstep=True)
    scale = _SHELL_WIDTH / mode
    log_radius = np.log(mode) + scale * log_radius
    terms = dim * log_radius - 0.5 * ((np.exp(log_radius) - 1) / _SHELL_WIDTH) ** 2
    return float(np.logaddexp.reduce(terms) + np.log(step * scale))


class _ToSphere(transforms.ParameterFreeTransform):
    """z ↦ z/‖z‖. In place of a Jacobian it gives ‖z‖ a law of its own, away from the origin.

    That law has mass 1 and does not depend on the direction. So the direction's distribution and
    the model's evidence are unchanged. Zero, where NumPyro may start, goes to the first axis.
    """

    domain = constraints.real_vector
    codomain = constraints.sphere

    def __call__(self, x: Any) -> Array:
        direction, length = polar(jnp.asarray(x))
        return nan_unless(~jnp.isnan(length), direction)

    def _inverse(self, y: Any) -> Array:
        return self(*floating(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        radius = polar(jnp.asarray(x))[1]
        return -0.5 * ((radius - 1) / _SHELL_WIDTH) ** 2 - _log_shell_mass(jnp.shape(x)[-1])


try:
    biject_to(constraints.sphere)
except NotImplementedError:
    biject_to.register(constraints.sphere, lambda _: _ToSphere())
biject_to.register(_NearSphere, lambda _: biject_to(constraints.sphere))
