"""Saving and loading mixtures. The format is described in docs/architecture.md."""

import io
import math
import os
import shutil
import stat
import uuid
import warnings
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax import _limits
from vmfjax._backend.placement import to_device, to_host
from vmfjax._mixture.conversions import assemble
from vmfjax._mixture.fit import MixtureFit
from vmfjax._mixture.kmeans import KMeansFit
from vmfjax._mixture.mixture import Mixture, check_single
from vmfjax._mixture.weights import Weights

_FORMAT = "vmfjax.Mixture"
_VERSION = 1
_FIELDS = "weights", "mean_directions", "concentrations"
_SHORT = 4096  # No header, and no entry that holds one value, has this many bytes.


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


def _flaw_of_layout(weights: Any, directions: Any, kappa: Any, log: Any = None) -> str | None:
    """For arrays, or for their headers."""
    arrays = [a for a in (weights, directions, kappa, log) if a is not None]
    if any(a.dtype != weights.dtype for a in arrays) or weights.dtype.str[1:] not in ("f4", "f8"):
        return "its arrays are not all float32 or all float64"
    vectors = {a.shape for a in arrays if a is not directions}
    if len(directions.shape) != 2 or vectors != {directions.shape[:1]}:
        return "its arrays are not of shapes (K,), (K, D) and (K,)"
    return "its directions have fewer than 2 coordinates" if directions.shape[1] < 2 else None


def _flaw(
    weights: np.ndarray, directions: np.ndarray, kappa: np.ndarray, log: np.ndarray | None = None
) -> str | None:
    arrays = weights, directions, kappa
    if not all(np.isfinite(a).all() for a in arrays):
        return "it contains NaN or infinity"
    if (weights < 0).any() or (kappa < 0).any() or abs(weights.sum() - 1) > 1e-3:
        return "it has a negative weight or concentration, or weights that do not sum to 1"
    if np.abs(np.linalg.norm(directions, axis=1) - 1).max() > 1e-3:
        return "its directions are not of unit length"
    if log is not None and not np.allclose(np.exp(np.minimum(log, 1)), weights, 1e-3, 1e-30):
        return "its log weights are not those of its weights"
    return None


def _inherit_access(old: Path, new: Path) -> None:
    """Give `new` the group, owner, access list and mode of `old`, as far as the system allows."""
    known = old.stat()
    for owner, group in (-1, known.st_gid), (known.st_uid, -1):
        with suppress(OSError, AttributeError):  # Windows has no owners.
            os.chown(new, owner, group)
    with suppress(OSError):
        shutil.copystat(old, new)


def save(path: str | os.PathLike[str], mixture: Mixture | MixtureFit | KMeansFit) -> None:
    """Write `mixture` to exactly `path`, as a versioned .npz file with no pickle.

    Of a fit it writes the `mixture`, and not the labels or the history. The write is atomic: a
    failure leaves any earlier file as it was. A file that is replaced keeps its owner, group
    and permissions, where the system allows that.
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
    if flaw := _flaw_of_layout(*arrays.values()) or _flaw(*arrays.values()):
        raise ValueError(f"This mixture cannot be saved: {flaw}.")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder does not exist.")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"Cannot save to {path}: it is not a regular file.")
    replaces, temporary = target.exists(), target.with_name(f".{uuid.uuid4().hex}.tmp")
    opener = partial(os.open, mode=stat.S_IMODE(target.stat().st_mode) if replaces else 0o666)
    try:
        with open(temporary, "xb", opener=opener) as file:
            if replaces:
                _inherit_access(target, temporary)
            np.savez(file, allow_pickle=False, format=_FORMAT, version=_VERSION, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class _RefusalError(ValueError):
    """The archive can be read, but holds no mixture that this release takes."""


def _header(archive: zipfile.ZipFile, name: str) -> _Header:
    """An entry's shape and dtype, from its first bytes. They must account for its size."""
    info, npy = archive.getinfo(f"{name}.npy"), np.lib.format
    # With other methods, `zipfile` inflates more than it is asked for.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by a method that NumPy does not use")
    with archive.open(info) as entry:
        start = io.BytesIO(entry.read(_SHORT))
    read_header = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0}
    shape, _, dtype = read_header[npy.read_magic(start)[0]](start)
    if math.prod(shape) * dtype.itemsize != info.file_size - start.tell() or not dtype.itemsize:
        raise ValueError(f"{name} does not have the shape {shape} that it claims")
    return _Header(shape, dtype)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:  # Its checksum is verified as its end is read.
        return np.lib.format.read_array(entry, allow_pickle=False)


def _scalar(archive: zipfile.ZipFile, name: str) -> Any:
    shape, dtype = _header(archive, name)
    return _array(archive, name).item() if not shape and dtype.itemsize < _SHORT else None


def _arrays(archive: zipfile.ZipFile, size: int) -> list[np.ndarray]:
    """The arrays of an archive of `size` bytes. Nothing is inflated until all headers are sound."""
    entries = archive.namelist()
    if "format.npy" not in entries or _scalar(archive, "format") != _FORMAT:
        raise _RefusalError("is not a vmfjax mixture: it was not written by vmfjax.save")
    if (version := _scalar(archive, "version")) != _VERSION:
        raise _RefusalError(
            f"has format version {version}, newer than the {_VERSION} that this release reads. "
            "Upgrade vmfjax"
            if isinstance(version, int) and version > _VERSION
            else f"is damaged: its format version is {version!r}"
        )
    names = [*_FIELDS, *["log_weights"] * ("log_weights.npy" in entries)]
    headers = [_header(archive, name) for name in names]
    if flaw := _flaw_of_layout(*headers):
        raise _RefusalError(f"is damaged: {flaw}")
    inflated = sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers)
    if inflated > (most := max(_limits.INFLATED_BYTES, _limits.INFLATION * size)):
        raise _RefusalError(
            f"would inflate to {inflated:,} bytes, and the limit for a file of its size is "
            f"{most:,}. If you trust it, store it without compression"
        )
    return [_array(archive, name) for name in names]


def _read(path: str | os.PathLike[str]) -> list[np.ndarray]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _arrays(archive, os.fstat(file.fileno()).st_size)
        except _RefusalError as error:
            raise ValueError(f"{path} {error}.") from None
        except Exception as error:  # The parsers of archives and headers raise a dozen kinds.
            raise ValueError(
                f"{path} is truncated, damaged or not a vmfjax .npz file ({error})."
            ) from error


def _scaled_to_one(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`values` over their `sizes`, unless those are 1 to rounding. κ magnifies the difference."""
    off = np.abs(sizes - 1) > 16 * np.finfo(values.dtype).eps
    return np.where(off, values / sizes, values).astype(values.dtype.newbyteorder("="))


def load(path: str | os.PathLike[str]) -> Mixture:
    """Read a mixture that `save` wrote, bit for bit. Pass it as `init` to resume a fit.

    Raises:
        ValueError: If the file is truncated, damaged, foreign, from a newer release, or would
            inflate beyond the limit.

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
