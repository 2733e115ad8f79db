"""From the fields that releases 0.1 and 0.2 stored to those of today.

Pickles and checkpoints share these conversions. A field need not be an array: Equinox puts None in
the place of a leaf, and `jax.eval_shape` puts a shape there.
"""

from typing import Any

import jax
import numpy as np

from vmfjax._backend import on_host, place_beside, to_device, to_host
from vmfjax._em.statistics import Statistics
from vmfjax._leaves import are_arrays
from vmfjax._mixture.weights import from_weights
from vmfjax._online.state import StoredStatistics


def _placed_like(value: Any, old: Any) -> Any:
    return value if on_host(old) else to_device(value, place_beside(old))


def _are_optimizer_moments(weights: np.ndarray, directions: np.ndarray) -> bool:
    """Whether these leaves are an optimizer's state, which has the structure of its model.

    A model's weights are not negative. Its directions have about unit length, or if training has
    changed that, its weights still sum to about 1.
    """
    totals, lengths = weights.sum(axis=-1), np.linalg.norm(np.float64(directions), axis=-1)
    if (weights < 0).any() or (totals == 0).any() or (lengths == 0).any():
        return True
    return bool(((lengths < 0.25) | (lengths > 4)).any() and (abs(totals - 1) > 0.5).any())


def logits(weights: Any, components: Any) -> Any:
    """The leaf of logits for a mixture that stored only its weights."""
    if not are_arrays([weights]):
        return weights
    known, directions = to_host(weights), jax.tree.leaves(components)[:1]
    if known.dtype.kind != "f":
        return weights
    if (
        directions
        and are_arrays(directions)
        and _are_optimizer_moments(known, *to_host(directions))
    ):
        return _placed_like(np.zeros_like(known), weights)  # They begin afresh for the new leaf.
    with np.errstate(all="ignore"):
        (values, _), _ = from_weights(known)
    if (abs(known.sum(axis=-1) - 1) > 1e-5).any():
        # These may still be second moments, of which an optimizer takes the square root. Making
        # them positive does not change the weights that they stand for.
        values = np.where(known > 0, values - values.min(where=known > 0, initial=0) + 1, values)
    return _placed_like(values, weights)


def statistics(
    counts: Any, sums: Any, objective: Any, scatter: Any = None, *_: None
) -> StoredStatistics:
    """Release 0.2 had a fifth, empty field. 0.1 kept no scatter, which follows from the sums."""
    if scatter is None and are_arrays([counts, sums]):
        known = to_host(Statistics(counts, sums, objective, counts))
        scatter = _placed_like(known.weights * np.maximum(1 - known.lengths() ** 2, 0), counts)
    return StoredStatistics(counts, sums, objective, counts if scatter is None else scatter)


def fit_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """A fit of release 0.1 knows neither its evidence, which becomes NaN, nor its cap."""
    if "log_evidence" in fields:
        return fields
    mixture, likelihood = fields["mixture"], fields["log_likelihood"]
    if likelihood is None:
        return fields | dict.fromkeys(["log_evidence", "at_cap", "_spurious"])
    kappa = mixture.concentrations
    added = {
        "log_evidence": np.full(likelihood.shape, np.nan, likelihood.dtype),
        "at_cap": np.zeros(kappa.shape, bool),
        "_spurious": np.zeros((*likelihood.shape, 2), likelihood.dtype),
    }
    if not are_arrays([likelihood, kappa]):
        return fields | {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in added.items()}
    added["at_cap"] = to_host(kappa) == max(1e6, 100 * mixture.dim)  # That was the default cap.
    return fields | {name: _placed_like(a, likelihood) for name, a in added.items()}
