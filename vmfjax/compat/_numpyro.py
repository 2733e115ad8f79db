"""The fields of a NumPyro distribution, whose order releases up to 0.6 left to chance."""

from typing import Any

import numpy as np

from vmfjax._backend import is_traced
from vmfjax._leaves import are_arrays


def _unnamed_fields(static: Any, leaves: Any) -> dict[str, Any]:
    """Those of a structure that a release up to 0.5 pickled.

    Release 0.5 had a third leaf, which was None or zero.
    """
    kappa, *vectors = sorted((a for a in leaves if a is not None), key=np.ndim)
    direction = max(vectors, key=np.count_nonzero) if len(vectors) > 1 else vectors[0]
    (validate,) = (field for field in static if not isinstance(field, tuple))
    shapes = [field for field in static if isinstance(field, tuple)]
    shapes.remove(direction.shape[-1:])
    return {
        "mean_direction": direction,
        "concentration": kappa,
        "_batch_shape": shapes[0],
        "_event_shape": direction.shape[-1:],
        "_validate_args": validate,
    }


def _are_swapped(first: Any, second: Any, batch_rank: int, event_shape: tuple[int]) -> bool:
    """Whether κ was restored into the direction's place. A direction has one more axis than κ."""
    if not are_arrays([first, second]) or is_traced(first, second):
        return False
    if second.ndim != first.ndim + 1 or second.shape[-1:] != event_shape:
        return False
    if first.ndim == batch_rank or first.shape[-1:] != event_shape:
        return True
    # `vmap` may have given κ alone further axes. Then only their lengths tell directions from κ.
    lengths = np.linalg.norm(np.asarray(first, float), axis=-1)
    return not np.all((abs(lengths - 1) < 0.01) | (lengths == 0))


def stored_fields(structure: Any, leaves: Any) -> dict[str, Any]:
    """The fields by name, from the structure and the leaves of any release."""
    if len(structure) != 2:
        return _unnamed_fields(structure, leaves)
    (names, static_names), static = structure
    fields = dict(zip((*names, *static_names), (*leaves, *static), strict=True))
    first, second = fields["mean_direction"], fields["concentration"]
    if _are_swapped(first, second, len(fields["_batch_shape"]), fields["_event_shape"]):
        fields.update(mean_direction=second, concentration=first)
    return fields
