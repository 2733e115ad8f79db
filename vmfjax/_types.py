"""The arrays of the rows and the engine, by shape: n rows, k components, d coordinates."""

from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

Array: TypeAlias = np.ndarray | jax.Array
SameArray = TypeVar("SameArray", bound=Array)

Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Seed: TypeAlias = UInt32[Array, "1"]

FloatD: TypeAlias = Float[Array, "d"]
FloatK: TypeAlias = Float[Array, "*batch k"]
FloatN: TypeAlias = Float[Array, "n"]
FloatDK: TypeAlias = Float[Array, "d k"]
FloatKD: TypeAlias = Float[Array, "*batch k d"]
FloatKK: TypeAlias = Float[Array, "k k"]
FloatND: TypeAlias = Float[Array, "n d"]
FloatNK: TypeAlias = Float[Array, "n k"]
FloatNKD: TypeAlias = Float[Array, "n k d"]
IntK: TypeAlias = Int[Array, "k"]
IntN: TypeAlias = Int[Array, "n"]
BoolK: TypeAlias = Bool[Array, "k"]
BoolN: TypeAlias = Bool[Array, "n"]

Number: TypeAlias = float | Scalar  # An option, which may be traced.
PyTree: TypeAlias = Any

# These two have no common base class, and naming SciPy's classes would import it.
RowsLike: TypeAlias = Any  # What a caller may pass as rows: dense, sparse, sharded or a stream.
HostMatrix: TypeAlias = Any  # A NumPy matrix, or one in SciPy's CSR format.
