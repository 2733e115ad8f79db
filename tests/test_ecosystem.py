import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import KEY, close, unit

TRUTH = unit(np.array([1.0, -2, 2]))
X = np.float32(vonmises_fisher(TRUTH, 20).rvs(300, random_state=0))


def test_inside_a_flax_module():
    from flax import linen

    class Head(linen.Module):
        @linen.compact
        def __call__(self, features):
            dense = linen.Dense(3, kernel_init=linen.initializers.zeros)
            return vmf.VonMisesFisher.from_natural(dense(features))

    features = jnp.ones((len(X), 2))
    gradient = jax.jit(jax.grad(lambda p: Head().apply(p, features).log_prob(X).mean()))
    bias = gradient(Head().init(KEY, features))["params"]["Dense_0"]["bias"]
    close(bias, X.mean(axis=0), 1e-5)


@pytest.mark.parametrize("name, package", [("sklearn", "scikit-learn"), ("numpyro", "numpyro")])
def test_a_missing_extra_says_what_to_install(monkeypatch, name, package):
    monkeypatch.delitem(sys.modules, f"vmfjax.{name}", raising=False)
    for module in {name} | {m for m in sys.modules if m.startswith(f"{name}.")}:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        importlib.import_module(f"vmfjax.{name}")
