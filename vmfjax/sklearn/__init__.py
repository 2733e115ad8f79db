"""scikit-learn estimators over `fit_mixture` and `spherical_kmeans`.

As elsewhere in scikit-learn, float32 input is computed in float32 and anything else in float64,
whatever JAX's global setting. Fitted attributes are NumPy arrays.
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "vmfjax.sklearn needs scikit-learn: pip install scikit-learn, or vmfjax's extra [sklearn]."
    ) from error

from vmfjax.sklearn._kmeans import SphericalKMeans
from vmfjax.sklearn._mixture import VonMisesFisherMixture

__all__ = ["SphericalKMeans", "VonMisesFisherMixture"]
