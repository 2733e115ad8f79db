"""Streams, meshes and several processes give the fit of one device."""

import socket
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import vmfjax as vmf
from tests.helpers import KEY, close, finish, same_mixture, start_python

pytestmark = pytest.mark.usefixtures("light")

WEIGHT = 1.0 + np.arange(151) % 3
fit = partial(vmf.fit_mixture, KEY, n_components=3, init="kmeans++", tol=0, max_iter=6)


def test_streams(x, tmp_path):
    np.save(tmp_path / "x.npy", x)
    blocks = [sp.csr_array(x[:100]), np.empty((0, 6)), x[100:]]
    expected = fit(x, sample_weight=WEIGHT)
    for rows in [
        vmf.stream(np.load(tmp_path / "x.npy", mmap_mode="r"), batch_size=100),
        vmf.stream(sp.coo_array(x), batch_size=100),
        vmf.stream(blocks),
        vmf.stream(lambda: iter(blocks)),
    ]:
        result = fit(rows, sample_weight=WEIGHT)
        same_mixture(result.mixture, expected.mixture, 1e-5)
        close(result.history, expected.history, atol=1e-5)
        close(result.mixture.predict(rows), expected.mixture.predict(x))
        same_mixture(vmf.em_step(result.mixture, rows), vmf.em_step(result.mixture, x), 1e-5)


def test_concrete_rows_and_batches_on_an_accelerator(x, start, request, caplog):
    expected = vmf.em_step(start, x, sample_weight=WEIGHT), start.predict(x)
    request.getfixturevalue("accelerator")
    for rows in x, vmf.stream([x[:100], sp.csr_array(x[100:])]):
        caplog.clear()
        with jax.log_compiles():
            same_mixture(vmf.em_step(start, rows, sample_weight=WEIGHT), expected[0], 1e-5)
        assert "Compiling" in caplog.text
        close(start.predict(rows), expected[1])


def test_bad_streams(x, start):
    with pytest.raises(TypeError, match="reads its source many times"):
        vmf.stream(iter([x]))
    with pytest.raises(ValueError, match="Row 151 of x is all zero"):
        vmf.em_step(start, vmf.stream([x, 0 * x]))
    with pytest.raises(ValueError, match="batch at row 151 has dim 5"):
        vmf.em_step(start, vmf.stream([x, np.ones((4, 5))]))
    batches = [x, x]
    rows = vmf.stream(batches)
    with pytest.raises(TypeError, match="cannot be used under jit"):
        jax.grad(lambda w: fit(rows, init=start, sample_weight=w).log_likelihood)(np.ones(302))
    batches.pop()
    with pytest.raises(ValueError, match="same rows on every pass"):
        vmf.em_step(start, rows)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_step_on_a_mesh_exchanges_only_sums(x, start, form):
    rows = vmf.shard(form(x), jax.make_mesh((3,), ("data",)))
    step = jax.jit(vmf.em_step).lower(start, rows).compile().as_text()
    assert "all-reduce" in step and "all-gather" not in step


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_an_array_that_is_already_sharded(x, kind):
    mesh = jax.make_mesh((3, 1), ("data", "model"), (kind, kind))
    placed = jax.device_put(x[:150], NamedSharding(mesh, PartitionSpec("data")))
    expected = fit(x[:150], init="random").mixture
    same_mixture(fit(placed, init="random").mixture, expected, 1e-5)
    if kind == AxisType.Explicit:
        with pytest.raises(TypeError, match=r"pass vmfjax\.shard"):
            jax.jit(fit)(placed)
    with jax.set_mesh(mesh):
        result = fit(placed, init="random")
        labels = result.mixture.predict(placed)
    same_mixture(result.mixture, expected, 1e-5)
    close(labels, expected.predict(x[:150]))


def test_sharding_errors_and_gradients(x, start):
    with pytest.raises(ValueError, match="Row 150 of x is all zero"):
        vmf.shard(x * (np.arange(151) < 150)[:, None])

    def slope(wrap):
        return jax.jit(jax.grad(lambda x: vmf.em_step(start, wrap(x)).concentrations.sum()))(x)

    close(slope(vmf.shard), slope(lambda x: x), atol=1e-4)


def test_two_processes(x, tmp_path):
    code = """
import sys
import jax, numpy as np, scipy.sparse as sp, vmfjax as vmf

rank, port, folder = int(sys.argv[1]), sys.argv[2], sys.argv[3]
jax.config.update("jax_num_cpu_devices", 2)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
own = [slice(0, 91), slice(91, None)][rank]
x, weight = np.load(f"{folder}/x.npy")[own], np.arange(151.0)[own]
for name, form, init in ("dense", np.array, "kmeans++"), ("sparse", sp.csr_array, "random"):
    rows = vmf.shard(form(x))
    options = dict(init=init, tol=0, max_iter=6, sample_weight=weight)
    fit = vmf.fit_mixture(jax.random.key(0), rows, 3, **options)
    vmf.save(f"{folder}/{name}{rank}.npz", fit.mixture)
    np.save(f"{folder}/{name}{rank}.npy", fit.mixture.predict(rows))
    assert (fit.mixture.predict(x) == fit.mixture.predict(rows)).all()

if rank:  # This machine rounds differently, and its search would end elsewhere.
    from vmfjax._em.starts import population

    population.STEPS, population.CANDIDATE_STEPS = 1, 1
many = vmf.shard(np.random.default_rng(rank).normal(size=(5000 + rank, 6)) + 1)
vmf.save(f"{folder}/default{rank}.npz", vmf.fit_mixture(jax.random.key(0), many, 5).mixture)
kmeans = vmf.spherical_kmeans(jax.random.key(0), many, 5)
assert kmeans.labels.shape == (5000 + rank,) and (kmeans.labels == kmeans.predict(many)).all()
"""
    np.save(tmp_path / "x.npy", x)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start_python(code, rank, port, tmp_path) for rank in (0, 1)]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    same_mixture(*(vmf.load(tmp_path / f"default{rank}.npz") for rank in (0, 1)), 0)
    for name, init in ("dense", "kmeans++"), ("sparse", "random"):
        expected = fit(x, init=init, sample_weight=np.arange(151.0)).mixture
        for rank in 0, 1:
            same_mixture(vmf.load(tmp_path / f"{name}{rank}.npz"), expected, 1e-4)
        labels = np.concatenate([np.load(tmp_path / f"{name}{rank}.npy") for rank in (0, 1)])
        close(labels, expected.predict(x))
