"""A size past its limit is refused by name, before anything of that size is built."""

import itertools
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp

import vmfjax as vmf
from tests.helpers import KEY, close
from vmfjax import SufficientStatistics as S
from vmfjax import VonMisesFisher as V
from vmfjax import approx

X, ZERO = np.eye(5, 3, dtype=np.float32) + 1, np.zeros(3)


def fit(count=2, x=X, **options):
    return vmf.fit_mixture(KEY, x, count, **options)


def one():
    return vmf.Mixture([1.0], [[0.5, 0, 0]])


def estimator(**options):
    from vmfjax.sklearn import VonMisesFisherMixture

    return VonMisesFisherMixture(**options)


TOO_LARGE = {
    "n_components must be at most 16,777,216": lambda: fit(10**9, prior=S(1.0, ZERO)),
    "n_components must": lambda: estimator(n_components=10**9).partial_fit(X),
    "more components": lambda: fit(2**24, prior=S(1.0, ZERO)),
    "n_clusters must": lambda: vmf.spherical_kmeans(KEY, X, 10**9),
    "n_classes must": lambda: S.of_labels(X, np.zeros(5, int), 7 * 10**8),
    "components × dim": lambda: fit(2**24, prior=S(1.0, np.zeros(768))),
    "32-bit indices allow": lambda: fit(x=np.broadcast_to(1.0, (2**31, 2))),
    "32-bit": lambda: fit(x=sp.coo_array((3, 2**31))),
    "dim must be at most": lambda: V.uniform(10**10),
    "dim must": lambda: vmf.psi(0.5, 10**400),
    "n_init must be at most 10,000": lambda: fit(n_init=2**31 - 1),
    "max_iter must be at most 10,000,000": lambda: fit(max_iter=10**9),
    "effort must": lambda: fit(effort=101),
    "tol must": lambda: fit(tol=10**400),
    "candidates must hold": lambda: vmf.select_mixture(KEY, X, range(1, 10**7)),
    "at most 10,000 values": lambda: vmf.select_mixture(KEY, X, itertools.count(1)),
    "prior's count": lambda: fit(prior=S(1e25, ZERO)),
    "over the largest weight": lambda: fit(prior=S(3.0, ZERO), sample_weight=1e-30),
    "shrinkage must": lambda: S.of(X, np.eye(5)).mixture(shrinkage=1e300),
    "shrinkage": lambda: vmf.em_step(one(), X, shrinkage=1e25),
    "float32, sample_weight": lambda: fit(sample_weight=1e37),
    "sample_weight must": lambda: vmf.online_step(vmf.online_init(one()), X, sample_weight=1e300),
    "sample_weight": lambda: V.fit(X, 1e300, estimator="marginal"),
    "number of draws": lambda: one().sample(KEY, 10**30),
    "draws": lambda: estimator().fit(X).sample(10**12),
    "Draws × dim": lambda: V.uniform(768).sample(KEY, 2**31),
    "entries of dense matrices": lambda: V.uniform(300_000).covariance(),
    "terms must": lambda: approx.dphi_perron(0.5, 3, terms=10**9),
    "steps must": lambda: approx.dpsi_newton(0.5, 3, steps=10**9),
}


def refused_with_little_memory(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_size_past_its_limit(message):
    with pytest.raises(ValueError):  # What is imported or traced on first use is not counted.
        TOO_LARGE[message]()
    refused_with_little_memory(TOO_LARGE[message], message)


def test_sizes_at_their_limits_give_finite_results():
    for options in {"prior": S(1e18, ZERO + 5e17)}, {"shrinkage": 1e18}, {"sample_weight": 1e19}:
        result = fit(1, **options)
        assert np.isfinite([result.bic, result.log_evidence]).all()
    with pytest.warns(UserWarning, match=r"K = \[6, 7, 8, 9, 10, 11, \.\.\.\] was not"):
        assert len(vmf.select_mixture(KEY, X, range(1, 10_001), concentration=9.0).scores) == 5


def archive(path, directions, method=zipfile.ZIP_DEFLATED, **others):
    weights = np.full(len(directions), 1 / len(directions), np.float32)
    entries = {"format": "vmfjax.Mixture", "version": 1, "mean_directions": directions}
    with zipfile.ZipFile(path, "w", method, compresslevel=4) as file:
        for name, value in (
            entries | {"weights": weights, "concentrations": weights} | others
        ).items():
            with file.open(f"{name}.npy", "w") as entry:
                np.save(entry, value)
    return path


@pytest.mark.parametrize(
    "entry, message",
    [
        ("format", "not a vmfjax mixture"),
        ("version", "format version"),
        ("weights", "not of shapes"),
        ("log_weights", "not of shapes"),
        ("mean_directions", "would inflate to 80,000,016 bytes"),
    ],
)
def test_load_inflates_nothing_that_is_no_mixture(tmp_path, entry, message):
    large = {entry: np.broadcast_to(np.float32(0), (2, 10**7))}
    path = archive(tmp_path / "m.npz", np.eye(2, dtype=np.float32), **large)
    refused_with_little_memory(lambda: vmf.load(path), message)


def test_a_compressed_mixture_opens(tmp_path):
    directions = np.eye(3, 10**5, dtype=np.float32)
    close(vmf.load(archive(tmp_path / "m.npz", directions)).mean_directions, directions)
    with pytest.raises(ValueError, match="compressed by a method"):
        vmf.load(archive(tmp_path / "m.npz", directions[:, :3], zipfile.ZIP_BZIP2))


def test_every_method_works_in_many_dimensions():
    """Powers of D pass the range of a 32-bit integer. Such a law is close to a Gaussian."""
    dim = 10**5
    q, p = V.from_natural(np.eye(1, dim) * 300), V.uniform(dim)
    close([q.variance(), q.stddev() ** 2], 1 / dim, 1e-4)
    values = (
        q.kl_divergence(p),
        q.pairwise_kl(p),
        p.log_mgf(q.natural),
        p.pairwise_log_mgf(q.natural),
    )
    close(values, 300**2 / (2 * dim), 1e-3)
    close(q.pairwise_log_overlap(p), -p.entropy(), 1e-6)
