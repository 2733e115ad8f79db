"""The search for a start, on all the rows if they are few, and otherwise on two samples."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.tree_util import register_static

from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.randomness import Stream, fork
from vmfjax._em.starts import Improvement, Seeding, Stage, sampling, seeding
from vmfjax._em.starts.matching import in_order
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatN, Seed


class _Found(NamedTuple):
    n_samples: Count
    params: Params
    stats: Statistics


@register_static
@dataclass(frozen=True)
class Search:
    """The first sample is a plain one, and the second has the rows that fit worst."""

    seeding: Seeding
    improvement: Improvement | None  # With none, each sample is seeded anew.
    # The rows of each sample. If the first has them all, or the second has 0, there is no second.
    samples: tuple[int, int]

    def __call__(self, data: Data, seed: Seed, model: Model) -> Statistics:
        stats = self._clusters(data, seed, model.for_search())
        # k-means++ draws in the same order everywhere, so only a search's clusters need sorting.
        as_drawn = not (self.improvement or model.concentrations_differ or model.priors_differ)
        return stats if as_drawn else in_order(data, stats, model)

    def _seeded(self, data: Data, seed: Seed, model: Model) -> Statistics:
        return seeding.with_background(self.seeding(data, seed, model.clusters_alone()), model)

    def _clusters(self, data: Data, seed: Seed, model: Model) -> Statistics:
        xp, (first, second), count = data.xp, self.samples, model.n_components

        def improved(rows: Data, stats: Statistics, fresh: Flag) -> tuple[Params, Statistics]:
            if self.improvement is None:
                blank = Params.blank(rows, count)
                return model.for_start(tied=True).m_step(stats, blank, rows.summary()), stats
            stage = Stage(stats, fresh, data.row_share)
            return self.improvement(rows, fork(seed, Stream.SEARCH, fresh), model, stage)

        if first == data.size:
            rows = data.in_memory(count)
            return improved(rows, self._seeded(rows, seed, model), xp.asarray(True))[1]

        def step(state: _Found) -> _Found:
            def worst_first() -> FloatN:
                return sampling.importance_shares(data, second, model.scorer(data, state.params))

            fresh, plain = state.n_samples == 0, partial(sampling.plain_shares, data)
            shares = data.if_needed(~fresh, worst_first, plain) if second else plain()
            size, most = xp.where(fresh, first, second), max(first, second)
            own_seed = fork(seed, Stream.SAMPLE, state.n_samples)
            sample = sampling.draw(data, own_seed, shares, size, most, count)
            seeded, anew = partial(self._seeded, sample, seed, model), self.improvement is None
            start = data.if_needed(fresh | anew, seeded, lambda: state.stats)
            return _Found(state.n_samples + 1, *improved(sample, start, fresh))

        # This is a loop so that a compiled fit holds the search only once.
        blank = Params.blank(data, count)
        state = _Found(n_samples=xp.asarray(0, np.int32), params=blank, stats=blank.statistics())
        return data.loop(lambda state: state.n_samples <= bool(second), step, state).stats
