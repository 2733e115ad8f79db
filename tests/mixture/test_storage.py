import os
from pathlib import Path

import jax
import numpy as np
import pytest

import vmfjax as vmf
from tests.helpers import KEY, close, same_mixture

VERSION_1 = Path(__file__).with_name("mixture_v1.npz")


def test_round_trip_is_exact(dtype, start, tmp_path):
    vmf.save(tmp_path / "model", start)
    loaded = vmf.load(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"] and loaded.weights.dtype == dtype
    assert jax.tree.structure(loaded) == jax.tree.structure(start)
    same_mixture(loaded, start, 0)


def test_a_version_1_file_still_opens():
    mixture = vmf.load(VERSION_1)
    close(mixture.weights, [0.25, 0.75])
    close(mixture.mean_directions, [[1, 0, 0], [0, 0.6, -0.8]], 1e-7)
    close(mixture.concentrations, [0, 1e8])


def test_resuming_continues_the_same_fit(x, start, tmp_path):
    def run(init, steps):
        return vmf.fit_mixture(KEY, x, 3, init=init, max_iter=steps, tol=0).mixture

    vmf.save(tmp_path / "half.npz", run(start, 2))
    same_mixture(run(vmf.load(tmp_path / "half.npz"), 2), run(start, 4), 1e-6)


def test_narrowing_is_not_silent(tmp_path):
    with jax.enable_x64(True):
        vmf.save(tmp_path / "m.npz", vmf.Mixture([1.0], [[0.1, 0.2]]))
    with pytest.warns(UserWarning, match="float64"):
        close(vmf.load(tmp_path / "m.npz").means, [[0.1, 0.2]], 1e-6)


def test_a_failed_save_keeps_the_old_file(start, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    (tmp_path / "m.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        vmf.save(tmp_path / "m.npz", start)
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": 2}, "version 2, newer"),
        ({"format": "other"}, "not a vmfjax mixture"),
        ({"weights": np.float32([1, 1])}, "do not sum to 1"),
        ({"concentrations": np.float32([1])}, "shapes"),
        ({"weights": np.array([{}, {}])}, "damaged"),
    ],
)
def test_foreign_and_newer_files(tmp_path, change, message):
    with np.load(VERSION_1) as archive:
        np.savez(tmp_path / "m.npz", **dict(archive) | change)
    with pytest.raises(ValueError, match=message):
        vmf.load(tmp_path / "m.npz")


def test_damage_is_never_misread(tmp_path):
    whole, path, original = VERSION_1.read_bytes(), tmp_path / "m.npz", vmf.load(VERSION_1)
    for i in range(0, len(whole), 5):
        path.write_bytes(whole[:i])
        with pytest.raises(ValueError, match="truncated"):
            vmf.load(path)
        path.write_bytes(whole[:i] + bytes([whole[i] ^ 0x11]) + whole[i + 1 :])
        try:
            loaded = vmf.load(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            same_mixture(loaded, original, 0)
