"""How y follows from z = Ax, for `solve(A, y, likelihood=...)`.

>>> A = jax.random.normal(jax.random.key(0), (200, 50))
>>> labels = A[:, 3] - A[:, 17] > 0
>>> jnp.flatnonzero(cj.solve(A, labels, 2, likelihood=cj.likelihoods.Logistic()).x).tolist()
[3, 17]
"""

from ._glm import Logistic, Poisson
from ._intervals import Clipped, Quantized, Sign
from ._outliers import Outliers

__all__ = ["Clipped", "Logistic", "Outliers", "Poisson", "Quantized", "Sign"]
