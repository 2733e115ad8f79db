"""Open what earlier releases stored.

Pickles and the files of `vmfjax.save` open by themselves. A checkpoint of pytree leaves, as
Equinox, Orbax, Flax or `np.savez` writes it, is restored into a template, so it needs a template
with the leaves that its release had:

    old = restore(path, compat.template(tree, "0.2"))
    tree = compat.upgrade(old)
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import jax

from vmfjax._checks import check_option
from vmfjax._mixture.fit import MixtureFit
from vmfjax._mixture.mixture import Mixture
from vmfjax._online.state import StoredStatistics
from vmfjax._types import PyTree
from vmfjax.compat._states import online_statistics

__all__ = ["template", "upgrade"]

_RELEASES = "0.1", "0.2", "0.3", "0.4", "0.5", "0.6", "0.7"
_ADDED_TO_FITS = "log_evidence", "at_cap", "_spurious"  # By release 0.2.


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class _Released:
    """An object of the class `kind`, with the fields that an earlier release gave it."""

    kind: type
    children: dict[str, Any]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in self.children.items()]
        return keyed, (self.kind, *self.children)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Any) -> Self:
        return cls(static[0], dict(zip(static[1:], children, strict=True)))


def template(tree: PyTree, release: str) -> Any:
    """`tree`, with the leaves and key paths that it had in an earlier release.

    Restore a checkpoint into the result, and pass what comes back to `upgrade`. The result is only
    for that: the mixtures in it have no methods.

    Args:
        tree: Any pytree, such as a model with its optimizer's state. Its leaves may be arrays, or
            the shapes that `jax.eval_shape` gives.
        release: The version of vmfjax that wrote the checkpoint, such as "0.2" or "0.2.0".

    Returns:
        A pytree in which every `Mixture`, `MixtureFit` and `OnlineState` has its old leaves.
        Everything else is as it was. The leaves have not changed since 0.3.
    """
    release = ".".join(release.split(".")[:2]) if isinstance(release, str) else release
    check_option("release", release, _RELEASES)
    if release not in ("0.1", "0.2"):
        return tree

    def has_changed(node: Any) -> bool:
        return isinstance(node, Mixture | MixtureFit | StoredStatistics)

    def released(node: Any) -> Any:
        if isinstance(node, Mixture):
            children = {"weights": node._leaves[1], "components": node.components}
        elif isinstance(node, MixtureFit):
            missing = _ADDED_TO_FITS if release == "0.1" else ()
            children = {
                f.name: getattr(node, f.name) for f in fields(node) if f.name not in missing
            }
            children["mixture"] = released(node.mixture)
        elif isinstance(node, StoredStatistics):
            children = {"counts": node.counts, "sums": node.sums, "objective": node.objective}
            children |= {} if release == "0.1" else {"scatter": node.scatter, "entropy": None}
        else:
            return node
        return _Released(type(node), children)

    return jax.tree.map(released, tree, is_leaf=has_changed)


def upgrade(tree: PyTree) -> Any:
    """Today's objects, from a `template` that a checkpoint has been restored into.

    Args:
        tree: The restored pytree, of concrete arrays.

    Returns:
        A pytree with the structure of the one that `template` was given. A fit of release 0.1 has
        NaN for its `log_evidence`. In an optimizer's state, the moments of a mixture's weights
        begin again at zero, because the weights are now trained as logits.
    """

    def upgraded(node: Any) -> Any:
        if not isinstance(node, _Released):
            return node
        children = {name: upgrade(child) for name, child in node.children.items()}
        if node.kind is StoredStatistics:
            return StoredStatistics(*online_statistics(*children.values()))
        # Both classes convert their old fields as they do for a pickle.
        restored: Any = object.__new__(node.kind)
        restored.__setstate__(children)
        return restored

    return jax.tree.map(upgraded, tree, is_leaf=lambda node: isinstance(node, _Released))
