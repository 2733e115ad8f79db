"""Checkpoints and pickles that the releases themselves wrote open whole."""

import inspect
import io
import pickle
import shutil

import equinox as eqx
import jax
import numpy as np
import pytest

import vmfjax as vmf
from tests.compat import objects
from tests.compat.objects import FOLDER, X
from tests.helpers import KEY, all_finite, close, same_mixture
from tests.third_party import Deferred
from vmfjax import compat
from vmfjax.optax import natural_gradient

ocp, serialization = Deferred("orbax.checkpoint"), Deferred("flax.serialization")

pytestmark = [
    pytest.mark.usefixtures("light"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]


@pytest.fixture(params=["0.1", "0.2", "0.3", "0.4", "0.5", "0.6", "0.7"])
def release(request):
    return request.param


@pytest.fixture(scope="module")
def blank():
    """A tree of today's structure, with none of the stored numbers."""
    return jax.tree.map(lambda a: jax.device_put(np.zeros_like(a)), objects.tree())


def with_leaves(template, leaves):
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def by_equinox(folder, template, _):
    return eqx.tree_deserialise_leaves(folder / "leaves.eqx", template)


def by_numpy(folder, template, _):
    with np.load(folder / "leaves.npz") as stored:
        return with_leaves(template, list(stored.values()))


def by_flax(folder, template, _):
    stored = (folder / "leaves.msgpack").read_bytes()
    return with_leaves(template, serialization.from_bytes(jax.tree.leaves(template), stored))


def by_orbax(folder, template, scratch):
    shutil.unpack_archive(folder / "orbax.zip", scratch)
    return ocp.StandardCheckpointer().restore(scratch, template)


def by_shapeless_orbax(folder, template, scratch):
    shutil.unpack_archive(folder / "orbax.zip", scratch)
    return ocp.PyTreeCheckpointer().restore(scratch, item=template)


def by_partial_orbax(folder, template, scratch):
    shutil.unpack_archive(folder / "orbax.zip", scratch)
    arguments = ocp.checkpoint_utils.construct_restore_args(template)
    wanted = ocp.args.PyTreeRestore(template, restore_args=arguments, partial_restore=True)
    return ocp.PyTreeCheckpointer().restore(scratch, wanted)


def unpickled(release, name="objects"):
    return pickle.loads((FOLDER / release / f"{name}.pickle").read_bytes())


def assert_whole(tree, release, blank):
    assert jax.tree.structure(tree) == jax.tree.structure(blank)
    with np.load(FOLDER / release / "facts.npz") as expected:
        for name, value in objects.facts(tree).items():
            # Release 0.1's next online step differs from today's in the fourth digit.
            close(
                value,
                expected[name],
                1e-4,
                1e-3 if (release, name[:6]) == ("0.1", "online") else 1e-6,
            )
    assert np.isnan(tree["fit"].log_evidence) == (release == "0.1")


@pytest.mark.parametrize("restore", [by_equinox, by_numpy, by_flax, by_orbax, by_partial_orbax])
def test_leaves(release, restore, blank, tmp_path):
    old = restore(FOLDER / release, compat.template(blank, release), tmp_path)
    assert_whole(compat.upgrade(old), release, blank)


def test_a_template_of_shapes(release, blank, tmp_path):
    template = compat.template(jax.eval_shape(lambda: blank), f"{release}.0")
    assert_whole(compat.upgrade(by_equinox(FOLDER / release, template, None)), release, blank)
    with pytest.raises(ValueError, match="release must be one of"):
        compat.template(blank, float(release))


def test_pickles(release, blank):
    stored = unpickled(release)
    assert_whole(stored["tree"], release, blank)
    fit = stored["tree"]["fit"]
    assert not jax.tree.leaves(stored["half"])
    same_mixture(eqx.combine(stored["half"], fit).mixture, fit.mixture, 0)
    states = pickle.loads(stored["protocol 0"]), stored["tree"]["online"][0]
    same_mixture(*(vmf.online_step(state, X).mixture for state in states), 0)


@pytest.mark.skipif(jax.__version_info__ < (0, 10, 1), reason="JAX cannot read its later shapes.")
def test_a_pickle_of_shapes(release):
    stored = unpickled(release)
    trees = pickle.loads(stored["shapes"]), stored["tree"]["fit"]
    found, expected = ([(a.shape, a.dtype) for a in jax.tree.leaves(tree)] for tree in trees)
    assert found == expected


def test_training_goes_on(release):
    training, step = unpickled(release)["tree"]["training"], jax.jit(objects.adam_step)
    for _ in range(300):
        training = step(*training)
    assert all_finite(training)
    # Where the likelihood is stationary, the weights are the mean responsibilities.
    close(training[0].weights, training[0].responsibilities(X).mean(axis=0), atol=0.005)


@pytest.mark.parametrize("release", ["0.3", "0.4", "0.5", "0.6", "0.7"])
def test_optimizers_and_estimators_in_mid_stream(release, blank):
    stored = unpickled(release)
    state = natural_gradient(0.1, others=objects.ADAM).init(blank["model"])
    assert jax.tree.structure(stored["natural"]) == jax.tree.structure(state)
    mixture, kmeans = (estimator.partial_fit(X[72:]) for estimator in stored["streaming"])
    close([mixture.mean_directions_, kmeans.cluster_centers_], stored["streaming next"], atol=1e-5)


@pytest.mark.parametrize("release", ["0.4", "0.5", "0.6", "0.7"])
def test_estimators_statistics_and_rows(release):
    stored = unpickled(release)
    (mixture, kmeans), fit = stored["estimators"], stored["kmeans"]
    close(mixture.score(X), mixture.lower_bound_, 1e-5)
    close([kmeans.predict(X), fit.predict(X)], [kmeans.labels_, fit.labels])
    close(stored["statistics"].sums, objects.mixture_sums().sums, atol=1e-4)
    for rows in stored["rows"]:
        close(fit.predict(rows), fit.labels)
    rows = objects.tight_rows()
    kappa = stored["tight"].partial_fit(rows[2:]).concentrations_
    close(np.sort(kappa), np.sort(vmf.fit_mixture(KEY, rows, 3).mixture.concentrations), 1e-3)


@pytest.mark.filterwarnings("ignore:The concentration")
def test_estimators_with_constraints_in_mid_stream():
    stored = unpickled("0.6")
    later = [estimator.partial_fit(X[72:]).means_ for estimator in stored["constrained"]]
    close(later, stored["constrained next"], atol=1e-5)


def test_every_public_name(release):
    stored, today = unpickled(release, "names")["names"], objects.public_names()
    assert len(stored) > 40
    assert all(pickle.loads(pickled) is today[name] for name, pickled in stored.items())


@pytest.mark.skipif(jax.__version_info__ < (0, 10, 1), reason="JAX cannot read later structures.")
@pytest.mark.parametrize("release", ["0.3", "0.4", "0.5", "0.6", "0.7"])
def test_a_pickled_structure(release, blank):
    leaves, structure = pickle.loads(unpickled(release, "names")["flattened"])
    tree = jax.tree.unflatten(structure, leaves)
    assert_whole(tree, release, blank)
    state = jax.lax.scan(lambda s, x: (vmf.online_step(s, x), None), tree["online"][0], X[None])[0]
    assert state.total_weight == 40 + len(X)


@pytest.mark.skipif(jax.__version_info__ < (0, 10, 1), reason="JAX cannot read later structures.")
@pytest.mark.parametrize("release", ["0.4", "0.5", "0.6", "0.7"])
def test_numpyro_distributions_and_their_structures(release):
    for q, (leaves, structure) in unpickled(release, "numpyro"):
        natural = objects.NATURAL if q.batch_shape else objects.NATURAL[0]
        for found in q, jax.tree.unflatten(structure, leaves):
            assert (found.batch_shape, found.event_shape) == (natural.shape[:-1], (3,))
            close(
                found.log_prob(X[0]), vmf.VonMisesFisher.from_natural(natural).log_prob(X[0]), 1e-6
            )


def test_the_source_of_every_public_name_can_be_read():
    for name, thing in objects.public_names().items():
        assert name.rpartition(".")[2] in inspect.getsource(thing)


def test_new_pickles_name_only_public_things():
    stored = objects.pickled(objects.tree(), "0.4")
    del stored["rows"]  # The results of `pack` and `stream` are private.
    found, public = {}, objects.public_names()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            return found.setdefault(f"{module}.{name}", super().find_class(module, name))

    loaded = Noting(io.BytesIO(pickle.dumps((stored, public)))).load()[0]
    for path, thing in found.items():
        if path.startswith("vmfjax") and path != "vmfjax.optax.NaturalGradientState":
            assert thing in public.values() if inspect.isclass(thing) else path in public
    rows = objects.tight_rows()
    close(*(a["tight"].partial_fit(rows[2:4]).concentrations_ for a in (loaded, stored)))


@pytest.mark.parametrize("first", ["direction", "kappa"])
@pytest.mark.parametrize("restore", [by_equinox, by_numpy, by_flax, by_shapeless_orbax])
def test_numpyro_leaves_in_either_order(first, restore, tmp_path):
    template = jax.tree.map(jax.numpy.zeros_like, objects.numpyro_tree())
    assert [leaf.ndim for leaf in jax.tree.leaves(template)] == [2, 1, 1, 0, 2, 1]
    batch, one, stack = restore(FOLDER / "0.6" / f"numpyro-{first}-first", template, tmp_path)
    for q, natural in (batch, objects.NATURAL), (one, objects.NATURAL[0]), (stack, objects.NATURAL):
        close(q.concentration[..., None] * q.mean_direction, natural, 1e-6)
