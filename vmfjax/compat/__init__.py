"""Open what earlier releases stored.

Pickles and the files of `vmfjax.save` open by themselves. A checkpoint of pytree leaves, as
Equinox, Orbax, Flax or `np.savez` writes it, is restored into a template, so it needs a template
with the leaves that its release had:

    old = restore(path, compat.template(tree, "0.2"))
    tree = compat.upgrade(old)
"""

from vmfjax.compat import _pickles  # noqa: F401
from vmfjax.compat._checkpoints import template, upgrade

__all__ = ["template", "upgrade"]
