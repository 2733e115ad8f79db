"""Refuses the jaxlib that the requirements exclude, as a later install can still bring it in."""

import jaxlib.version

if jaxlib.version.__version__.split("+")[0] == "0.10.2":
    raise ImportError(
        "vmfjax cannot run on jaxlib 0.10.2, whose CPU compiler silently gives wrong results, "
        "such as samples off the sphere. Install another release: "
        "pip install 'jax!=0.10.2' 'jaxlib!=0.10.2'."
    )
