"""Transformations nest in any order, for every public name."""

import importlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.compiling import xla_option
from tests.composition.cases import CASES, NOT_TRACED, WALKED_BY
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("light", "x64")

POINTS = [np.array([0.3, 0.1, 0.2]), np.array([0.1, 0.5, -0.2])]
STEP = 1e-5


@pytest.fixture(autouse=True, scope="module")
def _fuse_less():
    """XLA otherwise takes twice as long over the derivatives of the divergences."""
    with xla_option("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE"):
        yield


def public_names(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_names(value, f"{name}.")
            continue
        yield prefix + name
        if inspect.isclass(value) and not prefix:
            own = (a for a in vars(value) if not a.startswith(("_", "tree_")))
            yield from (f"{name}.{attribute}" for attribute in own)


@pytest.mark.parametrize("prefix", ["", "ode.", "optax.", "numpyro."])
def test_every_public_name_is_walked(prefix):
    names = set(public_names(importlib.import_module(f"vmfjax.{prefix}"[:-1]), prefix))
    known = {*CASES, *NOT_TRACED, *(name for case in WALKED_BY.values() for name in case)}
    assert names <= known, "Add these to tests/composition/cases.py."
    assert WALKED_BY.keys() <= CASES.keys()


def scalar(f):
    """A sum of all that `f` gives, with weights that do not cancel."""

    def summed(v):
        flat = jnp.concatenate([jnp.ravel(a) for a in jax.tree.leaves(f(v))])
        return flat @ np.cos(np.arange(flat.size))

    return summed


def as_argument(case, point):
    """Where a case takes batches, the point stands beside an ordinary one."""
    return np.stack([point, POINTS[0]]) if case.batched else point


def slopes(f, v, step=STEP):
    """Central differences along each axis of v."""
    return np.array([(f(v + step * e) - f(v - step * e)) / (2 * step) for e in np.eye(3)])


def by_loop(f, v):
    """`scalar(f)` for one concrete v, with no transformation."""
    flat = np.concatenate([np.ravel(a) for a in jax.tree.leaves(f(v))])
    return flat @ np.cos(np.arange(flat.size))


@pytest.mark.parametrize("name", CASES)
def test_grad_of_vmap_matches_a_loop_and_ignores_bad_members(name):
    case = CASES[name]
    good = np.array([as_argument(case, v) for v in (*POINTS, *case.edges)])
    members = np.concatenate([good, [as_argument(case, v) for v in case.bad]])

    def loss(shared, members):
        values = jax.vmap(scalar(lambda v: case.f(v + shared)))(members)
        return values[: len(good)].sum(), values[: len(good)]

    expected = [by_loop(case.f, v) for v in good]
    if not case.differentiable:
        close(jax.jit(loss)(np.zeros(3), members)[1], expected, 1e-9)
        return
    (shared, own), values = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(np.zeros(3), members)
    close(values, expected, 1e-9, 1e-12)
    if case.pathwise:
        differences = np.array([slopes(lambda v: by_loop(case.f, v), v) for v in good])
    else:
        forward = jax.jit(jax.jacfwd(lambda shift, v: scalar(case.f)(v + shift)))
        differences = np.array([forward(np.zeros(3), v) for v in good])
    close(own[: len(good)].reshape(len(good), -1, 3).sum(axis=1), differences, 1e-5, 1e-6)
    close(own[len(good) :], 0)
    close(shared, differences.sum(axis=0), 1e-5, 1e-6)


def scanned(f):
    return lambda vs: jax.lax.scan(lambda total, v: (total + f(v), None), 0.0, vs)[0]


def summed(f):
    return lambda vs: jax.vmap(f)(vs).sum()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.slow])
def test_other_nestings_can_be_traced(name):
    case, vs = CASES[name], jax.ShapeDtypeStruct((2, 4, 3), float)
    f = jax.jit(scalar(case.f))
    nested = scanned(jax.checkpoint(summed(f)))
    if case.differentiable:
        nested = jax.jacfwd(jax.grad(nested))
    assert jax.eval_shape(nested, vs).shape == vs.shape * 2 * case.differentiable


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.edges and case.differentiable]
)
def test_second_derivatives_at_an_edge_are_those_of_nearby_points(name):
    case, direction = CASES[name], POINTS[1]
    (edge,) = (as_argument(case, v) for v in case.edges)
    second = jax.jacfwd(jax.jacfwd(lambda t: scalar(case.f)(edge + t * direction)))
    near = [by_loop(case.f, edge + t * direction) for t in (-1e-4, 0, 1e-4)]
    close(jax.jit(second)(0.0), np.diff(near, 2)[0] / 1e-8, 1e-4, 1e-5)
