"""What a mixture may be. Every solver, search and online step asks a `Model`, and knows no option.

A model owns four things: the M-step, the projection of given parameters, the term of the imagined
rows, and the number of parameters. Arrays have the components along their last axis, or before the
coordinates, and may have leading axes for several mixtures.

The M-step goes from statistics to the `spreads` that the model allows, and from those to
`concentrations`. The searches call these two parts for their own candidates.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from jax.tree_util import register_dataclass

from vmfjax._backend import is_traced, namespace, on_host, scoped, stop_gradient
from vmfjax._backend.arrays import dot, lgamma, replace_rows
from vmfjax._distribution.concentration import Estimator, capped_dpsi, marginal
from vmfjax._em import repeats
from vmfjax._em.assignment import log_weights
from vmfjax._em.distances import finest_variance, is_collapsed
from vmfjax._em.parameters import Params, approximated
from vmfjax._em.priors import ENOUGH_ROWS, Imagined, Prior, default_shrinkage, shrunk
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import EMPTY, Spread, Statistics
from vmfjax._masking import with_value, zero_valued
from vmfjax._radial.log_partition import (
    circular_variance,
    kl_to_uniform,
    log_density_at_mode,
    mean_length,
)
from vmfjax._rows.data import Data, RowSummary
from vmfjax._types import Array, BoolK, Count, Flag, FloatK, FloatKD, Number, Scalar

FitMethod = Literal["table", "ode", "closed_form", "natural"]
_STATIC = {"static": True}


@register_dataclass
@dataclass(frozen=True)
class Model:
    """It is a pytree, and a new static field compiles again. A field of None is not in use."""

    max_concentration: Number | None = None
    concentration: Array | None = None
    min_weight: Number | None = None
    shrinkage: Number | None = None  # The rows that every component is given.
    enough_rows: Number | None = None  # A component of fewer rows than this is given some more.
    least_variety: Number | None = None  # Below it, a component's spread has a floor.
    prior: Prior | None = None

    n_components: int = field(default=1, metadata=_STATIC)
    hard: bool = field(default=False, metadata=_STATIC)
    tied: bool = field(default=False, metadata=_STATIC)
    equal_weights: bool = field(default=False, metadata=_STATIC)
    background: bool = field(default=False, metadata=_STATIC)  # The last component is uniform.
    kmeans: bool = field(default=False, metadata=_STATIC)  # Equal weights, and κ = 1.
    estimator: Estimator = field(default="ml", metadata=_STATIC)
    method: FitMethod = field(default="table", metadata=_STATIC)

    # What kind of model it is

    @property
    def fixed(self) -> bool:
        """Whether no κ is estimated."""
        return self.kmeans or self.concentration is not None

    @property
    def free(self) -> bool:
        """Whether each cluster's κ is estimated apart."""
        return not (self.tied or self.fixed)

    @property
    def has_weights(self) -> bool:
        return not (self.equal_weights or self.kmeans)

    @property
    def n_clusters(self) -> int:
        """The components that have a direction. They come first."""
        return self.n_components - self.background

    @property
    def is_cluster(self) -> np.ndarray:
        return np.arange(self.n_components) < self.n_clusters

    @property
    def shrinks(self) -> bool:
        return self.free and (self.shrinkage is not None or self.enough_rows is not None)

    @property
    def may_collapse(self) -> bool:
        """Whether a cluster could close in on one row, while other components explain the rest."""
        return self.free or (self.background and not self.fixed)

    @property
    def has_floor(self) -> bool:
        regularized = self.shrinkage is not None or self.enough_rows is not None
        return self.may_collapse and (
            self.least_variety is not None or (self.background and regularized)
        )

    @property
    def maximizes(self) -> bool:
        """Whether the M-step maximizes the objective, so that a plain step cannot lose."""
        return self.method != "closed_form" and not (self.shrinks and self.estimator == "marginal")

    @property
    def scores_exactly(self) -> bool:
        """Whether an E-step is soft, and has the mixture's exact densities."""
        return not self.hard and self.method != "closed_form" and self.estimator == "ml"

    @property
    def concentrations_differ(self) -> bool:
        return self.concentration is not None and self.concentration.ndim > 0

    @property
    def priors_differ(self) -> bool:
        return self.prior is not None and len(self.prior.counts) > 1

    def are_alike(self) -> np.ndarray:
        """For each two components, whether the model treats them the same. Not under a trace."""
        traits: list[Any] = [self.is_cluster, *[self.concentration] * self.concentrations_differ]
        traits += self.prior if self.prior is not None and self.priors_differ else []
        kinds = np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1].ravel()
        return kinds[:, None] == kinds

    # Related models

    def for_start(self, tied: bool) -> Self:
        """A start is the same for every method, and drops no component."""
        tied &= self.concentration is None
        return replace(self, tied=tied, method="table", estimator="ml", min_weight=None)

    def for_search(self) -> Self:
        """A search cannot know which cluster is whose, so it leaves out what tells them apart.

        It always has the default shrinkage, or it would prefer components on single rows.
        """
        return replace(
            self.for_start(self.tied),
            concentration=None if self.concentrations_differ else self.concentration,
            prior=None if self.priors_differ else self.prior,
            enough_rows=float(ENOUGH_ROWS),
            least_variety=repeats.LEAST_VARIETY,
        )

    def clusters_alone(self) -> Self:
        return replace(self, n_components=self.n_clusters, background=False)

    def with_copies(self, data: Data) -> tuple[Data, Self]:
        """The rows, with their `copies` if the floor needs them; and with none, no such floor."""
        if self.least_variety is not None and self.may_collapse:
            data = repeats.with_copies(data)
        return data, replace(self, least_variety=None) if data.copies is None else self

    def without_imagined_rows(self) -> Self:
        return replace(self, prior=None, shrinkage=None, enough_rows=None)

    # The M-step

    def m_step(self, stats: Statistics, previous: Params, rows: RowSummary) -> Params:
        """The best parameters for these statistics.

        A component that is empty or lighter than `min_weight` gets weight 0, unless the weights are
        equal. It keeps its `previous` direction, and its κ if that is free. The background keeps
        its direction too.
        """
        return self.m_step_and_imagined(stats, previous, rows)[0]

    @scoped("m_step")
    def m_step_and_imagined(
        self, stats: Statistics, previous: Params, rows: RowSummary
    ) -> tuple[Params, Imagined]:
        xp, stats = namespace(stats.sums), self.with_prior(stats, rows)
        dead, weights = self.surviving(stats.weights)  # w ∝ Σ γ
        unused = dead | ~self.is_cluster if self.background else dead
        stats = stats._replace(weights=(counts := xp.where(unused, 0, stats.weights)))

        # The mean μ = Σ γ x / Σ γ is held as its direction and its length r.
        norms = stats.norms()
        undirected = unused | (norms == 0)
        directions = stats.sums * (1 / xp.where(undirected, 1, norms))[..., None]
        directions = replace_rows(directions, undirected, previous.directions)
        if self.kmeans:
            return Params.of_centers(directions), Imagined(0 * counts, 0 * counts)
        own = stats.spread()
        own, floor = self.floored(stats, own._replace(length=xp.where(unused, 0, own.length)), rows)
        pooled = self.shrinks or not (self.free or self.fixed)
        added, pool = self._added(counts, rows), self.pool(counts, own) if pooled else own

        kappa, at_mode = self._estimate(counts, own, pool, rows)
        if self.free:
            kept = dead & self.is_cluster if self.background else dead
            kappa = xp.where(kept, previous.kappa, kappa)
            at_mode = xp.where(kept, previous.at_mode, at_mode)
        params = Params(self._allowed_weights(weights), directions, kappa, at_mode)
        params = self.with_posterior(params, counts * own.length, rows)
        return params, Imagined(added, added * pool.gap + counts * floor)

    def _estimate(
        self, counts: FloatK, own: Spread, pool: Spread, rows: RowSummary
    ) -> tuple[FloatK, FloatK]:
        """κ, and the log density at the mode."""
        if self.fixed:
            kappa = self.allowed(counts, rows)
        elif self.estimator == "marginal":
            kappa = self.marginal_concentrations(counts, own, rows)
            if self.shrinks:  # The rows' own spreads are biased, so those of this κ are pooled.
                own = Spread(mean_length(kappa, rows.dim), circular_variance(kappa, rows.dim))
                kappa = self.concentrations(self.spreads(counts, own, rows), rows)
        else:
            kappa = self.concentrations(spread := self.spreads(counts, own, rows, pool), rows)
            if self.method in ("closed_form", "natural"):
                return approximated(
                    kappa, spread, self.is_movable(kappa, rows), rows.dim, self.method
                )
        return kappa, log_density_at_mode(kappa, rows.dim)

    def surviving(self, weights: FloatK) -> tuple[BoolK, FloatK]:
        """Which components are empty or too light, and the weights with 0 for those."""
        if self.prior is not None:
            weights = weights / weights.sum(axis=-1, keepdims=True)
        xp, dead = namespace(weights), weights < EMPTY
        if self.min_weight is None:
            return dead, with_value(dead, 0, weights)  # A weight of 0 may still have a derivative.
        dead |= weights < xp.minimum(self.min_weight, weights.max(axis=-1, keepdims=True))
        weights = xp.where(dead, 0, weights)
        return dead, weights / weights.sum(axis=-1, keepdims=True)

    def floored(self, stats: Statistics, own: Spread, rows: RowSummary) -> tuple[Spread, Number]:
        """The clusters' `own` spread, widened so that none collapses; and what each gap gains."""
        if not self.has_floor:
            return own, 0
        xp, counts = namespace(stats.sums), self._of_clusters(stats.weights)
        added, share = xp.zeros_like(counts), counts.sum(axis=-1, keepdims=True)
        if self.least_variety is not None:
            pooled = dot(counts, own.gap)[..., None] + self.background * xp.maximum(1 - share, 0)
            added = repeats.floor(own.gap, stats.varieties(), pooled, self.least_variety, rows.dim)
        if self.background:  # Clusters of few rows in all have only its spread to be shrunk to.
            enough: Any = 0 if self.shrinkage is None else ENOUGH_ROWS * (self.shrinkage > 0)
            enough = enough if self.enough_rows is None else self.enough_rows
            imagined = rows.row_share * default_shrinkage(share / rows.row_share, enough)
            added += imagined / xp.maximum(share + imagined, EMPTY) * (own.length - added)
        added = self._of_clusters(xp.minimum(added.astype(rows.dtype), own.length))
        return Spread(own.length - added, own.gap + added), added

    def pool(self, counts: FloatK, own: Spread) -> Spread:
        return own.pooled(self._of_clusters(counts))

    def spreads(
        self, counts: FloatK, own: Spread, rows: RowSummary, pool: Spread | None = None
    ) -> Spread:
        """The clusters' `own`, once they are pooled or shrunk. The `pool` is by default theirs."""
        if self.free and not self.shrinks:
            return own
        pool = pool or self.pool(counts, own)
        if not self.free:
            return Spread(*(namespace(counts).broadcast_to(a, counts.shape) for a in pool))
        if on_host(added := self._added(counts, rows)) and not added.any():
            return own
        return shrunk(own, counts, added, pool)

    def concentrations(self, spread: Spread, rows: RowSummary) -> FloatK:
        """κ = ψ′(r)."""
        method, cap = "ode" if self.method == "ode" else "table", self._cap(rows)
        return self.allowed(
            capped_dpsi(spread.length, spread.variance, rows.dim, cap, method), rows
        )

    def marginal_concentrations(self, weights: FloatK, own: Spread, rows: RowSummary) -> FloatK:
        """The κ that is most likely once the directions are integrated out."""
        if self.concentration is not None:
            return self.allowed(weights, rows)
        arrays = self._of_clusters(weights) * rows.n_rows, own.length, own.variance
        counts, r, variance = arrays if self.tied else (a[..., None] for a in arrays)
        kappa = marginal(counts, r, variance, rows.dim, self._cap(rows))
        kappa = namespace(kappa).broadcast_to(kappa[..., None], r.shape) if self.tied else kappa
        return self.allowed(kappa, rows)

    def with_posterior(self, params: Params, norms: FloatK, rows: RowSummary) -> Params:
        """For the marginal estimator, add the posterior of each direction.

        That is vMF(κS), where S is the sum of the component's rows. `norms` are ‖S‖/N.
        """
        if self.estimator == "ml":
            return params
        return params._replace(posterior_kappa=params.kappa * norms * rows.n_rows)

    def tilt(self, params: Params, stats: Statistics) -> FloatKD:
        """The `Parameters.tilt` of an M-step, which found `params` from `stats`."""
        xp, own = (
            namespace(params.directions),
            self.free or not (self.fixed or self.n_components > 1),
        )
        if not (is_traced(stats) and own and self.estimator == "ml"):
            return xp.zeros_like(params.directions)
        # Where a component's rows cancel, κ = 0, and η = D μ to second order.
        cancelled = (params.kappa == 0) & (self._of_clusters(params.weights) > 0)
        natural = params.directions.shape[-1] * zero_valued(stats.means())
        return xp.where(cancelled[..., None], natural, 0)

    # The constraints on parameters

    def _of_clusters(self, values: FloatK) -> FloatK:
        """With 0 for the background."""
        return namespace(values).where(self.is_cluster, values, 0) if self.background else values

    def _allowed_weights(self, weights: FloatK) -> FloatK:
        if not self.equal_weights:
            return weights
        return namespace(weights).full_like(weights, 1 / self.n_components)

    def _cap(self, rows: RowSummary) -> Array:
        """The largest κ that the precision of the rows and `max_concentration` allow."""
        xp, finest = namespace(rows.total_weight), np.asarray(finest_variance(rows), rows.dtype)
        if self.prior is not None:  # Its sums are not centered, so its share is resolved less well.
            counts = stop_gradient(self.prior.over(rows).counts)
            added = self.n_components * (counts if self.free else counts.mean())
            coarse = finest_variance(rows._replace(supports_centering=False))
            finest = xp.maximum(finest, coarse * added / (1 + added))
        cap = (rows.dim - 1) / finest
        if self.max_concentration is None:
            return cap
        return xp.minimum(cap, xp.asarray(self.max_concentration, rows.dtype))

    def allowed(self, kappa: FloatK, rows: RowSummary) -> FloatK:
        """The nearest κ that each component may have. Every κ of a fit passes through here."""
        xp = namespace(kappa)
        if self.concentration is None:
            return self._of_clusters(xp.minimum(kappa, self._cap(rows)))
        fixed = xp.asarray(self.concentration, kappa.dtype)
        return self._of_clusters(xp.broadcast_to(fixed, kappa.shape))

    def is_movable(self, kappa: FloatK, rows: RowSummary) -> BoolK:
        """Whether each κ is estimated, and no bound holds it."""
        return (kappa > 0) & (kappa < self._cap(rows)) & (not self.fixed)

    def at_cap(self, params: Params, rows: RowSummary) -> BoolK:
        return (params.weights > 0) & (params.kappa >= self._cap(rows)) & (not self.fixed)

    def project(
        self, weights: FloatK, directions: FloatKD, kappa: FloatK, rows: RowSummary
    ) -> Params:
        """The nearest parameters that obey the model. Those that do are not changed at all."""
        xp = namespace(kappa)
        if self.tied and not self.fixed:
            # A variance is about proportional to 1/(D + κ), so that is what is averaged.
            shares = self._of_clusters(weights)
            heaviest = xp.take_along_axis(kappa, shares.argmax(axis=-1, keepdims=True), axis=-1)
            excess = dot(shares, (heaviest - kappa) / (rows.dim + kappa))[..., None]
            excess /= xp.maximum(shares.sum(axis=-1, keepdims=True), EMPTY)
            kappa = 0 * kappa + xp.maximum(heaviest - rows.dim * excess, 0) / (1 + excess)
        return Params.of(self._allowed_weights(weights), directions, self.allowed(kappa, rows))

    # Imagined rows

    def prior_counts(self, rows: RowSummary) -> FloatK:
        """Over the total weight of the real rows."""
        xp = namespace(rows.total_weight)
        counts = xp.zeros(1, rows.dtype) if self.prior is None else self.prior.over(rows).counts
        return xp.broadcast_to(counts, (self.n_components,))

    def with_prior(self, stats: Statistics, rows: RowSummary) -> Statistics:
        """The statistics of the real rows and the prior's together. Their weights sum to over 1."""
        return stats if self.prior is None else self.prior.over(rows).added_to(stats)

    def _added(self, counts: FloatK, rows: RowSummary) -> FloatK:
        """The rows of the shrinkage, over the real rows' weight. `counts` include the prior's."""
        added = 0 * counts
        if not self.shrinks:
            return added
        if self.shrinkage is not None:
            added = added + self.shrinkage / rows.total_weight
        if self.enough_rows is not None:
            n_rows = counts / rows.row_share
            added = added + rows.row_share * default_shrinkage(n_rows, self.enough_rows)
        return self._of_clusters(added.astype(rows.dtype))

    def statistics_behind(self, params: Params, rows: RowSummary) -> Statistics:
        """The statistics of real rows from which the M-step would give `params`, or nearly."""
        xp, kappa = namespace(params.kappa), params.kappa
        counts = params.weights * (1 + self.prior_counts(rows).sum())
        r, gaps = mean_length(kappa, rows.dim), circular_variance(kappa, rows.dim)
        if self.shrinks:
            excess = self._added(counts, rows) / xp.maximum(counts, EMPTY)
            pooled = self.pool(counts * (1 + excess), Spread(r, gaps)).gap
            change = xp.clip(excess * (gaps - pooled), -gaps, r)
            r, gaps = r - change, gaps + change
        if self.prior is not None and not self.free:  # Only the real rows have one spread.
            prior = self.prior.over(rows)
            real, lost = counts - prior.counts, prior.counts - dot(prior.sums, params.directions)
            pooled = self._of_clusters(counts * gaps - lost).sum() / self._of_clusters(real).sum()
            own = gaps if self.fixed else pooled
            gaps = xp.clip((real * own + lost) / xp.maximum(counts, EMPTY), 0, 1)
            r = xp.where(self.is_cluster, 1 - gaps, 0)
        c = gaps * (1 + r)
        if self.estimator == "marginal" and not self.fixed:  # Noise lengthens the mean of n rows.
            noise = c / xp.maximum(counts * rows.n_rows, 1)
            r, c = xp.sqrt(r * r + noise), c - noise
        stats = Statistics.of(
            counts, (counts * r)[:, None] * params.directions, 0 * r[0], counts * c
        )
        return stats if self.prior is None else self.prior.over(rows).removed_from(stats)

    def log_prior(self, scorer: Scorer, rows: RowSummary) -> Number:
        """The scores of the prior's rows under their own components, over the real rows' weight."""
        return 0 if self.prior is None else self.prior.over(rows).log_density(scorer)

    # Judging parameters and clusters

    def scorer(self, data: Data, params: Params, tight: Flag | None = None) -> Scorer:
        """For k-means, `tight` says whether to use exact distances, if that is known."""
        return Scorer.of_centers(data, params.directions, tight) if self.kmeans else params.scorer()

    def log_weights(self, weights: FloatK) -> FloatK:
        """What the weights add to the scores, up to a constant."""
        return log_weights(weights) if self.has_weights else 0 * weights

    def objective(self, params: Params, stats: Statistics, rows: RowSummary) -> Scalar:
        """What a fit maximizes, given an E-step under `params`."""
        objective = stats.objective
        if self.prior is not None:
            objective = objective + self.log_prior(params.scorer(), rows)
        if params.posterior_kappa is not None:
            price = kl_to_uniform(params.posterior_kappa, rows.dim).sum()
            objective = objective - price * rows.row_share
        return objective

    def likelihoods(
        self,
        params: Params,
        clusters: tuple[FloatK, FloatK],
        directed: Array,
        typical: Scalar,
        rows: RowSummary,
    ) -> FloatK:
        """What `clusters` of these weights and scatters would add to the hard log-likelihood.

        Those that are not `directed` are the background. A κ that is shared stays that of `params`.
        Otherwise variances are shrunk towards the `typical` one, which a collapsed cluster gets.
        """
        xp, (weights, scatter) = namespace(*clusters), clusters
        weights = xp.maximum(weights, 1e-30)
        c = xp.minimum(scatter / weights, 1)
        if self.free:
            added = self.clusters_alone()._added(weights, rows)
            mixed = (weights * c + added * typical) / (weights + added)
            c = xp.where(is_collapsed(rows, c), typical, mixed)
            r = xp.sqrt(1 - c)
            kappa = self.clusters_alone().concentrations(Spread(r, c / (1 + r)), rows)
            values = log_density_at_mode(kappa, rows.dim) - kappa * c / (1 + r)
        else:
            kappa = params.kappa[: self.n_clusters].max()
            values = -kappa * c / (1 + xp.sqrt(1 - c))
            if self.background:  # Otherwise every row has this term, and it would only cost digits.
                values += params.at_mode[: self.n_clusters].max()
        values = xp.where(directed, values, 0) if self.background else values
        return weights * (self.log_weights(weights) + values)

    def n_parameters(self, params: Params, dim: int) -> tuple[Count, Count]:
        """How many the components that have weight have in all, and how many of those are κ."""
        xp, alive = namespace(params.weights), params.weights > 0
        clusters = alive & self.is_cluster
        n_kappas = clusters.sum() if self.free else xp.minimum(clusters.sum(), int(not self.fixed))
        # A component that is held uniform has no direction.
        n_directions = (clusters & (params.kappa > 0) if self.fixed else clusters).sum()
        n_weights = (alive.sum() - 1) * self.has_weights
        return (n_directions * (dim - 1) + n_weights + n_kappas).astype(np.int32), n_kappas

    def log_prior_of_labels(self, counts: FloatK, total: Scalar) -> Scalar:
        """The log probability of labels with these `counts`, with the weights integrated out."""
        if not self.has_weights:
            return -math.log(self.n_components) * total
        factorials = lgamma(namespace(counts).append(counts + 1, total + self.n_components))
        return factorials[:-1].sum() + math.lgamma(self.n_components) - factorials[-1]
