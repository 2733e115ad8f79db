"""The von Mises-Fisher distribution for NumPyro.

Importing this module also gives NumPyro's `sphere` constraint an unconstraining transform, if
it has none, so that NUTS and automatic guides can handle a latent direction.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _distribution
from vmfjax._arrays import dot, floating, normalize
from vmfjax._checks import vector_dim

try:
    from numpyro.distributions import Distribution, biject_to, constraints, kl, transforms, util
except ImportError as error:
    raise ImportError(
        "vmfjax.numpyro needs NumPyro: pip install numpyro, or vmfjax's extra [numpyro]."
    ) from error

__all__ = ["VonMisesFisher"]


class VonMisesFisher(Distribution):
    """`vmfjax.VonMisesFisher` as a NumPyro distribution, with reparametrized samples.

    Args:
        mean_direction: Unit vectors, of shape (..., D).
        concentration: κ ≥ 0, of shape (...). Zero gives the uniform law on the sphere.
    """

    arg_constraints = {  # noqa: RUF012
        "mean_direction": constraints.sphere,
        "concentration": constraints.nonnegative,
    }
    support = constraints.sphere
    reparametrized_params = ["mean_direction", "concentration"]  # noqa: RUF012

    def __init__(
        self,
        mean_direction: ArrayLike,
        concentration: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        direction, self.concentration = floating(mean_direction, concentration)
        event_shape = (vector_dim("mean_direction", direction),)
        self.mean_direction = normalize(direction)
        batch_shape = jnp.broadcast_shapes(direction.shape[:-1], self.concentration.shape)
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @property
    def _core(self) -> _distribution.VonMisesFisher:
        return _distribution.VonMisesFisher(self.mean_direction, self.concentration)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._core.sample(key, sample_shape)

    @util.validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self._core.log_prob(value)

    def entropy(self) -> Array:
        return self._core.entropy()

    @property
    def mean(self) -> Array:
        return self._core.mean

    @property
    def mode(self) -> Array:
        return self._core.mean_direction

    @property
    def variance(self) -> Array:
        """The variance of each coordinate."""
        return self._core._covariance().diagonal()


@kl.dispatch(VonMisesFisher, VonMisesFisher)
def kl_divergence(p: VonMisesFisher, q: VonMisesFisher) -> Array:
    return p._core.kl_divergence(q._core)


class _ToSphere(transforms.ParameterFreeTransform):
    """z ↦ z/‖z‖. In place of a Jacobian it gives ‖z‖ a law of its own, away from the origin.

    That law does not depend on the direction, whose distribution is therefore unchanged.
    """

    domain = constraints.real_vector
    codomain = constraints.sphere

    def __call__(self, x: Any) -> Array:
        return normalize(x)

    def _inverse(self, y: Any) -> Any:
        return y

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return -0.5 * ((jnp.sqrt(dot(x, x)) - 1) / 0.2) ** 2


try:
    biject_to(constraints.sphere)
except NotImplementedError:
    biject_to.register(constraints.sphere, lambda _: _ToSphere())
