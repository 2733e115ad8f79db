"""The shipped table is what Diffrax gives, and host arrays get the values that JAX's do."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests.helpers import by_dtype, close, finish, start_python
from vmfjax._radial import log_partition, table


def test_every_row_is_a_solution():
    close(np.load(table.PATH), [table.solve_at_nodes(dim) for dim in table.DIMS], atol=2e-15)


@pytest.mark.parametrize("dim", [65, 66, 100, 384, 5000, 28571, 10**6, 10**9])
def test_dimensions_between_the_rows(dim):
    close(table.residual_at_nodes(dim), table.solve_at_nodes(dim), atol=2e-15)


@pytest.mark.parametrize("dim", [2, 384])
def test_host_arrays_stay_on_the_host(dtype, dim):
    for count in 20, 300:
        kappa = np.geomspace(1e-3, 1e12, count, dtype=dtype)
        for f in log_partition.log_normalizer, log_partition.log_density_at_mode:
            value = f(kappa, dim)
            assert type(value) is np.ndarray and value.dtype == dtype
            close(value, f(jnp.asarray(kappa), dim), by_dtype(dtype, 2e-6, 1e-14))


def test_a_first_use_needs_no_solver_and_no_living_main_thread():
    code = """
import sys, threading, vmfjax as vmf

def late():
    threading.main_thread().join()
    print(f"{vmf.dphi(2.0, 3):.5f}", "diffrax" in sys.modules)

threading.Thread(target=late).start()
"""
    assert f"{1 / np.tanh(2) - 0.5:.5f} False" in finish(start_python(code))
