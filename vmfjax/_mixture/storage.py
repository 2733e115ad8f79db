"""Saving and loading mixtures. The format is described in docs/architecture.md."""

import os
import uuid
import warnings
import zipfile
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from vmfjax._mixture.model import Mixture, assemble

_FORMAT = "vmfjax.Mixture"
_VERSION = 1
_FIELDS = "weights", "mean_directions", "concentrations"


def _flaw(weights: np.ndarray, directions: np.ndarray, kappa: np.ndarray) -> str | None:
    arrays = weights, directions, kappa
    if any(a.dtype != weights.dtype for a in arrays) or weights.dtype.str[1:] not in ("f4", "f8"):
        return "its arrays are not all float32 or all float64"
    if directions.ndim != 2 or not weights.shape == kappa.shape == directions.shape[:1]:
        return "its arrays are not of shapes (K,), (K, D) and (K,)"
    if directions.shape[1] < 2:
        return "its directions have fewer than 2 coordinates"
    if not all(np.isfinite(a).all() for a in arrays):
        return "it contains NaN or infinity"
    if (weights < 0).any() or (kappa < 0).any() or abs(weights.sum() - 1) > 1e-3:
        return "it has a negative weight or concentration, or weights that do not sum to 1"
    if np.abs(np.linalg.norm(directions, axis=1) - 1).max() > 1e-3:
        return "its directions are not of unit length"
    return None


def save(path: str | os.PathLike[str], mixture: Mixture) -> None:
    """Write `mixture` to exactly `path`, as a versioned .npz file with no pickle.

    The write is atomic: a failure leaves any earlier file as it was.
    """
    if not isinstance(mixture, Mixture):
        raise TypeError(f"save(path, mixture) needs a Mixture, got {type(mixture).__name__}.")
    arrays = {name: np.asarray(getattr(mixture, name)) for name in _FIELDS}
    if flaw := _flaw(*arrays.values()):
        raise ValueError(f"This mixture cannot be saved: {flaw}.")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez(file, allow_pickle=False, format=_FORMAT, version=_VERSION, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _read(path: str | os.PathLike[str]) -> list[np.ndarray]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                ours = "format" in archive and str(archive["format"]) == _FORMAT
                version = np.asarray(archive["version"]).item() if ours else None
                if version == _VERSION:
                    return [np.asarray(archive[name]) for name in _FIELDS]
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a vmfjax .npz file ({error})."
            ) from error
    if not ours:
        raise ValueError(f"{path} is not a vmfjax mixture: it was not written by vmfjax.save.")
    if isinstance(version, int) and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {_VERSION} that this release "
            "reads. Upgrade vmfjax."
        )
    raise ValueError(f"{path} is damaged: its format version is {version!r}.")


def load(path: str | os.PathLike[str]) -> Mixture:
    """Read a mixture that `save` wrote, bit for bit. Pass it as `init` to resume a fit.

    Raises:
        ValueError: If the file is truncated, damaged, foreign or from a newer release.
    """
    arrays = _read(path)
    if flaw := _flaw(*arrays):
        raise ValueError(f"{path} is damaged: {flaw}.")
    stored = arrays[0].dtype.newbyteorder("=")
    if jax.dtypes.canonicalize_dtype(stored) != stored:
        warnings.warn(
            f"{path} holds float64, which is rounded to float32 because jax_enable_x64 is off.",
            stacklevel=2,
        )
    return assemble(*(jnp.asarray(a.astype(stored)) for a in arrays))
