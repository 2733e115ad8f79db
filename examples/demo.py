"""Cluster scikit-learn's digits on the sphere, then differentiate the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import normalized_mutual_info_score

import vmfjax as vmf

x, digits = load_digits(return_X_y=True)
fit = vmf.fit_mixture(jax.random.key(0), x, 10)
mixture = fit.mixture
labels = np.asarray(mixture.predict(x))

print(f"{len(x)} images of {mixture.dim} pixels; converged: {fit.converged}")
print("component  weight  concentration  commonest digit")
for k in range(mixture.n_components):
    commonest = np.bincount(digits[labels == k], minlength=10).argmax()
    print(f"{k:9}  {mixture.weights[k]:6.3f}  {mixture.concentrations[k]:13.1f}  {commonest:15}")
print(f"log-likelihood per image: {fit.log_likelihood:.3f}")
print(f"NMI with the true digits: {normalized_mutual_info_score(digits, labels):.3f}")


def log_likelihood(scale: float) -> jax.Array:
    """The likelihood with every mean parameter scaled."""
    return jnp.mean(vmf.Mixture(mixture.weights, scale * mixture.means).log_prob(x))


slope = jax.jit(jax.grad(log_likelihood))
print("gradient of the log-likelihood in the scale of the means (0 at the optimum):")
for scale in (0.9, 1.0, 1.02):
    print(f"  scale {scale:.2f}: {slope(scale):9.2f}")
