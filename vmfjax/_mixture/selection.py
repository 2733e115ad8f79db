"""Choosing the number of components."""

import reprlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from vmfjax import _limits
from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_host
from vmfjax._checks import check_components, check_option
from vmfjax._em import progress as progress_bar
from vmfjax._em.model import Model
from vmfjax._em.priors import ENOUGH_ROWS
from vmfjax._mixture.arguments import mixture_options
from vmfjax._mixture.fit import MixtureFit, fit_input, fit_mixture, rows_behind
from vmfjax._mixture.precision import warn_of_cap
from vmfjax._rows.reading import read
from vmfjax._types import RowsLike


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `select_mixture`.

    Attributes:
        fit: The best `MixtureFit`.
        scores: The criterion for each candidate K; lower is better.
    """

    fit: MixtureFit
    scores: dict[int, Array]

    @property
    def n_components(self) -> int:
        """The K that was chosen."""
        return self.fit.mixture.n_components


def select_mixture(
    key: Array,
    x: RowsLike,
    candidates: Iterable[int],
    *,
    criterion: Literal["bic", "aic", "evidence"] = "evidence",
    progress: bool = False,
    **options: Any,
) -> Selection:
    """Fit each K in `candidates`, and keep the fit with the lowest score.

    A K above the number of rows is left out, with a warning.

    The rows are read once, and the choice is made outside `jit`. A fit that has collapsed onto
    single rows, so that only the precision holds its κ back, scores ∞ unless all have.

    Args:
        criterion: "evidence" for −2 × `log_evidence`, "bic" or "aic". With few rows for the
            dimension, as with embeddings, BIC charges each direction far more than it costs, and
            warns if that changes the choice.
        progress: Whether to show a progress bar over the candidates.
        options: Those of `fit_mixture`.

    Returns:
        A `Selection`, which holds the best fit and every candidate's score.
    """
    check_option("criterion", criterion, ("bic", "aic", "evidence"))
    if not np.iterable(candidates):
        raise TypeError(f"candidates must be several K, such as range(1, 9); got {candidates!r}.")
    candidates = list(islice(candidates, _limits.FITS + 1))
    if len(candidates) > _limits.FITS:
        raise ValueError(f"candidates must hold at most {_limits.FITS:,} values, and holds more.")
    counts = sorted({check_components("candidates", k) for k in candidates})
    if not counts:
        raise ValueError("candidates is empty: give at least one number of components.")
    init, sample_weight = options.pop("init", "anneal"), options.pop("sample_weight", None)
    if unknown := options.keys() - fit_mixture.__kwdefaults__.keys():  # type: ignore[union-attr]
        raise TypeError(f"select_mixture got {sorted(unknown)}, not among fit_mixture's options.")
    first = mixture_options(counts[0], **options)
    given = read(x, sample_weight, counts[-1], key, init, first, fitting=True, least=counts[0])
    if impossible := [count for count in counts if count > given.n_weighted]:
        warnings.warn(
            f"Only {given.n_weighted} rows have weight, so K = {reprlib.repr(impossible)} was not "
            "tried.",
            stacklevel=2,
        )
    variants = [mixture_options(count, **options) for count in counts if count <= given.n_weighted]
    ranks, evidence = {}, {}
    for i, variant in enumerate(variants, 1):
        fit, count = fit_input(key, given, init, variant), variant.model.n_components
        if is_traced(fit):
            raise TypeError("select_mixture cannot be traced: the shape of its result is chosen.")
        numbers = to_host(fit)
        ranks[count] = rank_of(numbers, criterion, variant.model)
        evidence[count] = rank_of(numbers, "evidence", variant.model)
        if count == _lowest(ranks):
            best = fit, variant
        if progress:
            progress_bar.report("candidates", len(variants), i, i == len(variants))
    chosen, better = _lowest(ranks), _lowest(evidence)
    scores: dict[int, Any] = {
        count: np.where(collapsed > ranks[chosen][0], np.inf, score)
        for count, (collapsed, score) in ranks.items()
    }
    n_rows, dim = float(rows_behind(numbers.total_weight, numbers._spurious)), given.rows.shape[1]
    if better > chosen and n_rows < better * dim:
        warnings.warn(
            f"{criterion.upper()} chose K = {chosen}, but with {n_rows:.7g} rows in "
            f"{dim} dimensions it favours too few components. criterion='evidence' holds "
            f"there, and chooses K = {better}.",
            stacklevel=2,
        )
    warn_of_cap(best[0].at_cap, given.rows, best[1].model)
    return given.deliver(Selection(best[0], scores))


def rank_of(fit: MixtureFit, criterion: str, model: Model) -> tuple[bool, Any]:
    """Whether a fit has collapsed, and its criterion. Fits are compared by the two in turn."""
    collapsed = model.max_concentration is None and bool(fit.at_cap.any())
    if collapsed:  # But rows that are nothing but a few large piles do have those as clusters.
        counts = np.asarray(fit.mixture.weights) * rows_behind(fit.total_weight, fit._spurious)
        collapsed = not np.all((counts == 0) | (fit.at_cap & (counts > ENOUGH_ROWS - 0.5)))
    return collapsed, -2 * fit.log_evidence if criterion == "evidence" else getattr(fit, criterion)


def _lowest(ranks: dict[int, tuple[bool, Any]]) -> int:
    return min(ranks, key=ranks.__getitem__)
