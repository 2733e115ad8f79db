"""Spherical k-means as a scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import base

from vmfjax._arrays import normalize
from vmfjax._backend.placement import to_host
from vmfjax._em.options import Options
from vmfjax._mixture import kmeans, nearest, precision, serving
from vmfjax._mixture.conversions import assemble
from vmfjax._mixture.mixture import Mixture
from vmfjax._online.streaming import StreamingEM
from vmfjax._rows.data import Input
from vmfjax._rows.reading import read
from vmfjax._types import HostMatrix, RowsLike
from vmfjax.sklearn._base import (
    absolute_weights,
    blank_rows,
    key_from,
    mended,
    precision_of,
    warn_of_duplicates,
)
from vmfjax.sklearn._online import OnlineEstimator


class SphericalKMeans(
    OnlineEstimator,
    base.ClassNamePrefixFeaturesOutMixin,
    base.TransformerMixin,
    base.ClusterMixin,
    base.BaseEstimator,
):
    """k-means by cosine similarity, used like `KMeans`.

    The parameters are those of `vmfjax.spherical_kmeans`, with `random_state` for the key and
    `verbose` for the progress bar. For `partial_fit`, the t-th of equal batches counts
    t^(−`decay`) of the whole: 1 weighs all rows alike, and less follows data that drifts.
    `init` may also be a function `(X, K, random_state)` that returns centers.

    Rows are scaled to unit length. An all-zero row is an error in `fit`, unless its weight is 0.
    Later it goes to the heaviest cluster, and has cosine 0 with every center.

    Attributes:
        cluster_centers_: (K, D) unit vectors.
        labels_: The cluster of each training row.
        inertia_: The weighted sum of squared distances from unit rows to their centers.
        n_iter_: The number of steps.

    After `partial_fit`, `inertia_` is that of the last batch, as in `MiniBatchKMeans`.
    """

    _CHANGING = "cluster_centers_", "labels_", "inertia_", "_heaviest"

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "anneal",
        effort: float = 1.0,
        n_init: int | str = 1,
        max_iter: int = 100,
        tol: float | None = None,
        decay: float = 1.0,
        random_state: Any = None,
        verbose: int = 0,
        init_size: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.effort = effort
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.decay = decay
        self.random_state = random_state
        self.verbose = verbose
        self.init_size = init_size

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _options(self) -> Options:
        return kmeans.kmeans_options(self.n_clusters, **self._shared_options())

    def fit(self, X: RowsLike, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centers; `y` is ignored."""
        X, options = self._validate(X, reset=True), self._options()
        with precision_of(X):
            given = read(X, sample_weight, options.model.n_components, fitting=True)
            key, starts = key_from(self.random_state), self._starts(X, options)
            fits = (to_host(kmeans.fit_input(key, given, init, options)) for init in starts)
            result, distance = min(fits, key=lambda pair: pair[1])
        weight = absolute_weights(sample_weight, X.shape[0])
        self._warn_unless_converged(result)
        warn_of_duplicates(result.labels[weight > 0], options.model.n_components)
        precision.warn_of_blur(distance, given.rows)
        self._end_stream(float(weight.sum()))
        self.cluster_centers_, self._n_features_out = (
            np.array(result.centers),
            options.model.n_components,
        )
        self._sizes = np.bincount(result.labels, weight, options.model.n_components)
        self._heaviest, self.inertia_ = self._sizes.argmax(), float(distance) * self._total_weight
        self.labels_ = mended(result.labels, blank_rows(X, weight), self._heaviest)
        self.n_iter_ = int(result.n_iter)
        return self

    def _parameters(self) -> list[np.ndarray]:
        return [self.cluster_centers_]

    def _fitted_mixture(self) -> Mixture:
        """Its rows count as lying on their centers."""
        centers = normalize(np.asarray(self.cluster_centers_))  # The user may have assigned them.
        shares = (self._sizes / self._sizes.sum()).astype(centers.dtype)
        return assemble(shares, centers, np.full_like(shares, 1e12))

    def _show(
        self, learner: StreamingEM, mixture: Mixture, given: Input, weight: Any, blank: Any
    ) -> None:
        self.cluster_centers_ = centers = np.array(mixture.mean_directions)
        self._sizes = np.array(mixture.weights)
        self._heaviest, self._n_features_out = self._sizes.argmax(), len(centers)
        self.labels_ = mended(given.run(nearest.nearest, centers), blank, self._heaviest)
        self.inertia_ = float(given.run(nearest.least_squared_distance, centers) @ weight)
        if learner.last_fit is not None:
            self.n_iter_ = int(learner.last_fit)

    def _evaluate(self, algorithm: Any, X: RowsLike, empty: Callable[[], Any]) -> np.ndarray:
        def f(x: HostMatrix) -> Any:
            centers = self.cluster_centers_
            return serving.for_each_row(algorithm, centers, centers.shape, x, deliver=False)

        return self._apply(f, X, empty)

    def predict(self, X: RowsLike) -> np.ndarray:
        """The nearest center of each row."""
        return self._evaluate(nearest.nearest, X, lambda: self._heaviest)

    def transform(self, X: RowsLike) -> np.ndarray:
        """The Euclidean distance from each unit row to each center."""
        squares = self._evaluate(
            nearest.squared_distances, X, lambda: np.full(len(self.cluster_centers_), 2.0)
        )
        return np.sqrt(squares)

    def score(self, X: RowsLike, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of `X`."""
        distances = self._evaluate(nearest.least_squared_distance, X, lambda: 2.0)
        return -float(distances @ absolute_weights(sample_weight, len(distances)))
