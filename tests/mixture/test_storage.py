import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import KEY, close, same_mixture

pytestmark = pytest.mark.usefixtures("light")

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


def test_a_replaced_file_keeps_its_permissions(start, tmp_path):
    path = tmp_path / "m.npz"
    for mode in 0o600, 0o666:
        path.touch()
        path.chmod(mode)
        vmf.save(path, start)
        assert path.stat().st_mode & 0o777 == mode


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root may give a file away.")
def test_a_replaced_file_keeps_its_owner_and_group(start, tmp_path):
    (path := tmp_path / "m.npz").touch(0o640)
    os.chown(path, 1234, 5678)
    os.utime(path, (0, 0))
    vmf.save(path, start)
    found = path.stat()
    assert (found.st_uid, found.st_gid, found.st_mode & 0o777) == (1234, 5678, 0o640)
    assert found.st_mtime > 0


def test_a_system_that_refuses_owners_and_modes(start, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    (path := tmp_path / "m.npz").touch(0o600)
    for name in "chown", "chmod":
        monkeypatch.setattr(os, name, refuse)
    vmf.save(path, start)
    same_mixture(vmf.load(path), start, 0)
    assert path.stat().st_mode & 0o777 == 0o600


def test_only_a_regular_file_is_replaced(start, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for path in pipe, tmp_path:
        with pytest.raises(OSError, match="not a regular file"):
            vmf.save(path, start)
    assert pipe.is_fifo()


def test_a_damaged_header_is_refused(tmp_path):
    """In a large entry, it is parsed long before the checksum is reached."""
    path = tmp_path / "m.npz"
    vmf.save(path, vmf.Mixture(np.ones(8), np.eye(8, 384) / 2))
    whole = path.read_bytes()
    header = whole.index(b"NUMPY", whole.index(b"mean_directions"))
    for i in range(header, header + 90):
        for bit in 1, 8, 32:
            path.write_bytes(whole[:i] + bytes([whole[i] ^ bit]) + whole[i + 1 :])
            with pytest.raises(ValueError, match="damaged"):
                vmf.load(path)


@pytest.mark.parametrize("header", [b"(100000000000000,)}", b"(2,,}", b"(2,), '", b"(-2,)}"])
def test_a_false_header_with_a_true_checksum(tmp_path, header):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(tmp_path / "m.npz", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"(2,), }".ljust(30), header.ljust(30)))
    with pytest.raises(ValueError, match="damaged"):
        vmf.load(tmp_path / "m.npz")


def test_nearly_unit_directions_and_weights_are_scaled(tmp_path):
    with np.load(VERSION_1) as archive:
        arrays = dict(archive) | {"concentrations": np.float32([1e4, 1e4])}
    for name in "weights", "mean_directions":
        arrays[name] = arrays[name] * np.float32(1.0009)
    np.savez(tmp_path / "m.npz", **arrays)
    expected = np.log(0.25) + vonmises_fisher([1, 0, 0], 1e4).logpdf([1, 0, 0])
    close(vmf.load(tmp_path / "m.npz").log_prob([1, 0, 0]), expected, atol=1e-5)
