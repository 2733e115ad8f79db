"""From the state that any release stored for an object, to the state that it has today.

The classes call these as they are restored, so this module imports none of them.
"""

from typing import Any

import jax
import numpy as np

from vmfjax._backend.placement import placed_like, to_host
from vmfjax._em.statistics import Statistics
from vmfjax._leaves import are_arrays
from vmfjax._mixture.weights import from_weights

State = dict[str, Any]


def _are_optimizer_moments(weights: np.ndarray, directions: np.ndarray) -> bool:
    """Whether these leaves are an optimizer's state, which has the structure of its model.

    A model's weights are not negative. Its directions have about unit length, or if training has
    changed that, its weights still sum to about 1.
    """
    totals, lengths = weights.sum(axis=-1), np.linalg.norm(np.float64(directions), axis=-1)
    if (weights < 0).any() or (totals == 0).any() or (lengths == 0).any():
        return True
    return bool(((lengths < 0.25) | (lengths > 4)).any() and (abs(totals - 1) > 0.5).any())


def _logits(weights: Any, components: Any) -> Any:
    """The leaf of logits for a mixture of release 0.1 or 0.2, which stored only its weights."""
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
        return placed_like(np.zeros_like(known), weights)  # They begin afresh for the new leaf.
    with np.errstate(all="ignore"):
        (values, _), _ = from_weights(known)
    if (abs(known.sum(axis=-1) - 1) > 1e-5).any():
        # These may still be second moments, of which an optimizer takes the square root. Making
        # them positive does not change the weights that they stand for.
        values = np.where(known > 0, values - values.min(where=known > 0, initial=0) + 1, values)
    return placed_like(values, weights)


def mixture_leaves(state: State) -> tuple[Any, Any]:
    if "_leaves" in state:
        return state["_leaves"]
    return _logits(state["weights"], state["components"]), state["weights"]


def fit_fields(fields: State) -> State:
    """A fit of release 0.1 knows neither its evidence, which becomes NaN, nor its cap.

    A field need not be an array: Equinox puts None in its place, and `jax.eval_shape` a shape.
    """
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
    return fields | {name: placed_like(a, likelihood) for name, a in added.items()}


def online_statistics(
    counts: Any, sums: Any, objective: Any, scatter: Any = None, *_: None
) -> tuple[Any, ...]:
    """Release 0.2 had a fifth, empty field. 0.1 kept no scatter, which follows from the sums."""
    if scatter is None and are_arrays([counts, sums]):
        known = to_host(Statistics.of(counts, sums, objective, counts))
        scatter = placed_like(known.weights * np.maximum(1 - known.lengths() ** 2, 0), counts)
    return counts, sums, objective, counts if scatter is None else scatter


def _attributes(stored: Any) -> State:
    """Releases 0.3 and 0.4 stored objects, and 0.5 and 0.6 their private attributes."""
    names = {"count": "n_components", "_tally": "accumulator"}
    fields: State = stored if isinstance(stored, dict) else vars(stored)
    return {names.get(name, name.lstrip("_")): value for name, value in fields.items()}


def _learner(stored: Any) -> State:
    """The state of a `StreamingEM`, in version 1."""
    fields = _attributes(stored)
    if fields.get("version", 0) > 1:
        raise ValueError("This estimator was pickled in mid-stream by a newer vmfjax. Upgrade it.")
    if "version" in fields:
        return fields
    if old := fields.get("accumulator"):
        fields.update(sums=old._sums, origins=old._form.origins)
    return fields | {"kept": _attributes(fields["kept"])}


def estimator_state(state: State) -> State:
    """It gets the options that came later, with the values under which it behaves as it did."""
    later: State = {"effort": 1.0, "init_size": None, "decay": 0.7}
    if not (is_kmeans := "n_clusters" in state):
        later |= {"estimator": "ml", "equal_weights": False, "background": False}
        later |= {"shrinkage": None, "prior": None}
    state = later | state
    if (online := state.pop("_online", None)) is not None:  # Release 0.2 had no learner.
        count, key = online.mixture.n_components, np.zeros(2, np.uint32)
        state["_learner"] = {"version": 1, "key": key, "n_components": count, "state": online}
    if "labels_" in state and is_kmeans and state.get("_sizes") is None:  # Release 0.1 had none.
        state["_sizes"] = np.bincount(state["labels_"], minlength=len(state["cluster_centers_"]))
        state["_total_weight"] = float(len(state["labels_"]))
    return state | {"_learner": state.get("_learner") and _learner(state["_learner"])}
