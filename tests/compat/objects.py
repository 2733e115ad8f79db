"""The objects that the files in `released` hold. This module runs under every release.

To write the files of a release, put its package first on the path and run this module. It writes
only the files that are missing. Release 0.6 ordered the leaves of a NumPyro distribution anew in
each process, so it was run with several values of PYTHONHASHSEED until both orders were written.
"""

import importlib
import pickle
import shutil
import tempfile
from importlib.util import find_spec
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import vmfjax as vmf
from tests.helpers import KEY, planted
from tests.third_party import Deferred

ocp, serialization = Deferred("orbax.checkpoint"), Deferred("flax.serialization")

FOLDER = Path(__file__).with_name("released")
X, _, CENTERS = planted(3, (40, 25, 15), (30, 20, 40), seed=3)
X = np.float32(X)
ADAM = optax.adam(0.02)


def mixture():
    return vmf.Mixture([0.2, 0.3, 0.5], vmf.VonMisesFisher(np.float32(CENTERS), 5.0))


def adam_step(params, state, x=X):
    updates, state = ADAM.update(jax.grad(lambda m: -m.log_prob(x).mean())(params), state)
    return optax.apply_updates(params, updates), state


def tree(x=X):
    """Every kind of pytree whose leaves have changed, at several depths."""
    fit = vmf.fit_mixture(KEY, x, 3, init=mixture(), max_iter=8)
    return {
        "model": {"head": mixture(), "scale": jnp.ones(2)},
        "pruned": vmf.Mixture([0.5, 0.5, 0], fit.mixture.components),
        "fit": fit,
        "selection": vmf.select_mixture(KEY, x, [1, 3], max_iter=8),
        "online": [vmf.online_step(vmf.online_init(mixture()), x[:40])],
        "training": jax.jit(adam_step)(mixture(), ADAM.init(mixture()), x),
    }


def facts(tree):
    """What a release says of that tree, in plain arrays."""
    fit, (online,) = tree["fit"], tree["online"]
    mixtures = {
        "head": tree["model"]["head"],
        "pruned": tree["pruned"],
        "fit": fit.mixture,
        "selection": tree["selection"].fit.mixture,
        "online": vmf.online_step(online, X[40:]).mixture,
    }
    found = {f"{name} weights": m.weights for name, m in mixtures.items()}
    found |= {f"{name} means": m.means for name, m in mixtures.items()}
    found |= {"bic": fit.bic, "history": fit.history, "score": tree["selection"].scores[3]}
    trained = tree["training"][0].weights
    return found | {"trained": trained / trained.sum(), "seen": online.total_weight}


def pickled(tree, release):
    stored = {"tree": tree, "half": eqx.partition(tree["fit"], False)[0]}
    stored["shapes"] = pickle.dumps(jax.eval_shape(lambda: tree["fit"]))
    stored["protocol 0"] = pickle.dumps(tree["online"][0], 0)
    if release >= "0.3":
        from vmfjax.optax import natural_gradient
        from vmfjax.sklearn import SphericalKMeans, VonMisesFisherMixture

        stored["natural"] = natural_gradient(0.1, others=ADAM).init(tree["model"])
        estimators = VonMisesFisherMixture(3, random_state=0), SphericalKMeans(3, random_state=0)
        stored["streaming"] = [e.partial_fit(X[:70]).partial_fit(X[70:72]) for e in estimators]
        mixture, kmeans = (e.partial_fit(X[72:]) for e in pickle.loads(pickle.dumps(estimators)))
        stored["streaming next"] = np.array([mixture.mean_directions_, kmeans.cluster_centers_])
    if release >= "0.4":
        stored["estimators"] = [type(e)(3, random_state=0).fit(X) for e in estimators]
        stored["kmeans"], stored["statistics"] = vmf.spherical_kmeans(KEY, X, 3), mixture_sums()
        stored["rows"] = vmf.pack(scipy.sparse.csr_array(X)), vmf.stream([X[:50], X[50:]])
        # Clusters this tight are scored by distances, and a learner in mid-stream holds the scorer.
        tight = tight_rows()
        stored["tight"] = VonMisesFisherMixture(3).partial_fit(tight).partial_fit(tight[:2])
    if release >= "0.6":
        constrained = [VonMisesFisherMixture(3, random_state=0, **o) for o in constraints()]
        stored["constrained"] = [e.partial_fit(X[:70]).partial_fit(X[70:72]) for e in constrained]
        later = (e.partial_fit(X[72:]) for e in pickle.loads(pickle.dumps(constrained)))
        stored["constrained next"] = np.array([e.means_ for e in later])
    return stored


def constraints():
    """Between them, they set every option that says what a mixture may be."""
    return [
        {"prior": mixture_sums() / 20, "shrinkage": 3.0, "max_concentration": 30.0},
        {"background": True, "tied": True, "min_weight": 0.001},
        {"concentration": [20.0, 30.0, 40.0], "equal_weights": True, "assignment": "hard"},
        {"estimator": "marginal"},
    ]


def tight_rows():
    return X[:, :1] * 1e-4 + np.eye(3, dtype=np.float32)[np.arange(len(X)) % 3]


def mixture_sums():
    return mixture().statistics(X)


def public_names():
    """Every public function and class, by its dotted name."""
    parts = "", ".approx", ".compat", ".numpyro", ".ode", ".optax", ".sklearn"
    modules = [importlib.import_module(f"vmfjax{p}") for p in parts if find_spec(f"vmfjax{p}")]
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}


def names_and_structures(tree):
    """A pickle of each public name, and one of each tree's leaves with their structure."""
    names = {name: pickle.dumps(thing) for name, thing in public_names().items()}
    return {"names": names, "flattened": pickle.dumps(jax.tree.flatten(tree))}


NATURAL = np.float32([[1.2, 0, 1.6], [0, 5, 0], [9, 0, 0]])


def numpyro_objects():
    """Each distribution, and its leaves with their structure. The last has `NATURAL[0]` alone."""
    kind, kappa = importlib.import_module("vmfjax.numpyro").VonMisesFisher, np.float32([2, 5, 9])
    smooth = [kind.from_natural(NATURAL)] if hasattr(kind, "from_natural") else []
    return [(q, jax.tree.flatten(q)) for q in (*smooth, kind(NATURAL, kappa), kind(NATURAL[0], 2))]


def numpyro_tree():
    """A batch with as many members as coordinates, one distribution, and a stack of them."""
    kind, kappa = importlib.import_module("vmfjax.numpyro").VonMisesFisher, np.float32([2, 5, 9])
    return [kind(NATURAL, kappa), kind(NATURAL[0], 2.0), jax.vmap(kind)(NATURAL, kappa)]


def write_checkpoints(path, tree):
    path.mkdir(exist_ok=True)
    np.savez(path / "leaves.npz", *(leaves := jax.tree.leaves(tree)))
    eqx.tree_serialise_leaves(path / "leaves.eqx", tree)
    (path / "leaves.msgpack").write_bytes(serialization.to_bytes(leaves))
    with tempfile.TemporaryDirectory() as folder:
        ocp.PyTreeCheckpointer().save(Path(folder, "tree"), tree)
        for marker in Path(folder).glob("tree/commit_success.txt"):
            marker.write_text("")  # It names the temporary folder.
        shutil.make_archive(str(path / "orbax"), "zip", Path(folder, "tree"))


def write():
    release, objects = vmf.__version__[:3], tree()
    (path := FOLDER / release).mkdir(exist_ok=True)
    if not (path / "names.pickle").exists():
        (path / "names.pickle").write_bytes(pickle.dumps(names_and_structures(objects)))
    if release >= "0.4" and not (path / "numpyro.pickle").exists():
        (path / "numpyro.pickle").write_bytes(pickle.dumps(numpyro_objects()))
    if release == "0.6":
        first = "direction" if jax.tree.leaves(numpyro_tree())[0].ndim == 2 else "kappa"
        if not (folder := path / f"numpyro-{first}-first").exists():
            write_checkpoints(folder, numpyro_tree())
    if not (path / "facts.npz").exists():
        np.savez(path / "facts.npz", **facts(objects))
        (path / "objects.pickle").write_bytes(pickle.dumps(pickled(objects, release)))
        write_checkpoints(path, objects)


if __name__ == "__main__":
    write()
