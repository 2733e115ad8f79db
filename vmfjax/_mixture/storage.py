"""Saving and loading mixtures. The format is described in docs/architecture.md."""

import io
import math
import os
import stat
import uuid
import warnings
import zipfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

from vmfjax._backend.placement import to_device, to_host
from vmfjax._mixture.fit import MixtureFit
from vmfjax._mixture.kmeans import KMeansFit
from vmfjax._mixture.model import Mixture, assemble, check_single
from vmfjax._mixture.weights import Weights

_FORMAT = "vmfjax.Mixture"
_VERSION = 1
_FIELDS = "weights", "mean_directions", "concentrations"


def _flaw(
    weights: np.ndarray, directions: np.ndarray, kappa: np.ndarray, log: np.ndarray | None = None
) -> str | None:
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
    if log is not None and not (
        (log.shape, log.dtype) == (weights.shape, weights.dtype)
        and np.allclose(np.exp(np.minimum(log, 1)), weights, 1e-3, 1e-30)
    ):
        return "its log weights are not those of its weights"
    return None


def save(path: str | os.PathLike[str], mixture: Mixture | MixtureFit | KMeansFit) -> None:
    """Write `mixture` to exactly `path`, as a versioned .npz file with no pickle.

    Of a fit it writes the `mixture`, and not the labels or the history. The write is atomic: a
    failure leaves any earlier file as it was. A file that is replaced keeps its permissions.
    """
    if isinstance(mixture, MixtureFit | KMeansFit):
        mixture = mixture.mixture
    if not isinstance(mixture, Mixture):
        raise TypeError(f"save(path, ...) needs a Mixture or a fit, got {type(mixture).__name__}.")
    check_single(mixture)
    arrays = {name: to_host(getattr(mixture, name)) for name in _FIELDS}
    log = to_host(mixture.log_weights)
    if np.any((log > -np.inf) & (arrays["weights"] < np.finfo(np.float32).tiny)):
        arrays["log_weights"] = log
    if flaw := _flaw(*arrays.values()):
        raise ValueError(f"This mixture cannot be saved: {flaw}.")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder does not exist.")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"Cannot save to {path}: it is not a regular file.")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(
            temporary, "xb", opener=partial(os.open, mode=0o666 if mode is None else mode)
        ) as file:
            np.savez(file, allow_pickle=False, format=_FORMAT, version=_VERSION, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            temporary.chmod(mode)  # With the bits that the umask took.
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _entry(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One array, whose checksum and size are verified before its header is believed."""
    entry = io.BytesIO(content := archive.read(f"{name}.npy"))
    npy = np.lib.format
    read_header = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0}
    shape, _, dtype = read_header[npy.read_magic(entry)[0]](entry)
    if math.prod(shape) * dtype.itemsize != len(content) - entry.tell() or not dtype.itemsize:
        raise ValueError(f"{name} does not have the shape {shape} that it claims")
    return npy.read_array(io.BytesIO(content), allow_pickle=False)


def _read(path: str | os.PathLike[str]) -> list[np.ndarray]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                ours = (
                    "format.npy" in archive.namelist() and str(_entry(archive, "format")) == _FORMAT
                )
                version = _entry(archive, "version").item() if ours else None
                if version == _VERSION:
                    optional = ["log_weights"] * ("log_weights.npy" in archive.namelist())
                    return [_entry(archive, name) for name in (*_FIELDS, *optional)]
        except Exception as error:  # The parsers of archives and headers raise a dozen kinds.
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


def _scaled_to_one(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`values` over their `sizes`, unless those are 1 to rounding. κ magnifies the difference."""
    off = np.abs(sizes - 1) > 16 * np.finfo(values.dtype).eps
    return np.where(off, values / sizes, values).astype(values.dtype.newbyteorder("="))


def load(path: str | os.PathLike[str]) -> Mixture:
    """Read a mixture that `save` wrote, bit for bit. Pass it as `init` to resume a fit.

    Raises:
        ValueError: If the file is truncated, damaged, foreign or from a newer release.

    Returns:
        The `Mixture`.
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
    weights, directions, kappa, *log = arrays
    shares = Weights.of_shares(_scaled_to_one(weights, weights.sum(dtype=float)))
    shares = shares._replace(log=log[0].astype(stored)) if log else shares
    lengths = np.linalg.norm(directions.astype(float), axis=1, keepdims=True)
    return to_device(assemble(shares, _scaled_to_one(directions, lengths), kappa.astype(stored)))
