"""The distribution, the law of its angle, and its sampler."""

from vmfjax._distribution.von_mises_fisher import VonMisesFisher

__all__ = ["VonMisesFisher"]
