"""The von Mises-Fisher distribution in JAX: exact, fast and differentiable in any dimension."""

import importlib

# `compat` must come first: it imports the classes, and they import its migrations.
from vmfjax import approx, compat
from vmfjax._distribution import VonMisesFisher
from vmfjax._distribution.cone import confidence_cone
from vmfjax._mixture.fit import MixtureFit, fit_mixture
from vmfjax._mixture.kmeans import KMeansFit, spherical_kmeans
from vmfjax._mixture.mixture import Mixture
from vmfjax._mixture.selection import Selection, select_mixture
from vmfjax._mixture.steps import em_step
from vmfjax._mixture.storage import load, save
from vmfjax._mixture.sufficient import SufficientStatistics
from vmfjax._online.state import OnlineState, online_init, online_step
from vmfjax._radial.log_partition import d2phi, dphi, phi
from vmfjax._radial.negative_entropy import d2psi, dpsi, psi
from vmfjax._radial.operator import IdentityPlusRankOne
from vmfjax._radial.vector import (
    bregman_divergence,
    hessian,
    log_partition,
    mean_to_natural,
    natural_to_mean,
    negative_entropy,
    variance_function,
)
from vmfjax._rows.device.sharded import shard
from vmfjax._rows.device.sparse import pack
from vmfjax._rows.streamed import stream
from vmfjax.compat._pickles import restore_old_paths as _restore_old_paths

__version__ = "0.7.0"

__all__ = [
    "IdentityPlusRankOne",
    "KMeansFit",
    "Mixture",
    "MixtureFit",
    "OnlineState",
    "Selection",
    "SufficientStatistics",
    "VonMisesFisher",
    "approx",
    "bregman_divergence",
    "compat",
    "confidence_cone",
    "d2phi",
    "d2psi",
    "dphi",
    "dpsi",
    "em_step",
    "fit_mixture",
    "hessian",
    "load",
    "log_partition",
    "mean_to_natural",
    "natural_to_mean",
    "negative_entropy",
    "online_init",
    "online_step",
    "pack",
    "phi",
    "psi",
    "save",
    "select_mixture",
    "shard",
    "spherical_kmeans",
    "stream",
    "variance_function",
]

# Pickles name each function by this path, so the module that defines it is free to move. A class
# keeps the name of its own module, since that is where `inspect` looks for its source.
_public = {name: thing for name in __all__ if callable(thing := globals()[name])}
for _thing in _public.values():
    if not isinstance(_thing, type):
        _thing.__module__ = __name__
_restore_old_paths(_public | vars(compat))


def __getattr__(name: str) -> object:
    """`vmfjax.ode` is imported on its first use, because Diffrax takes a second to import."""
    if name == "ode":
        return importlib.import_module("vmfjax.ode")
    raise AttributeError(f"module 'vmfjax' has no attribute {name!r}")
