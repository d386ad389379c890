"""Linear operators that are applied without building their matrix.

They act on flat, C-ordered vectors. `@` composes and applies, and `.H` is the adjoint.

>>> from cosmiht_jax.operators import DCT, Subsample
>>> A = Subsample([0, 2, 5], 8) @ DCT(8)
>>> A.shape, (A @ jnp.ones(8)).shape, (A.H @ jnp.ones(3)).shape
((3, 8), (3,), (8,))
"""

from ._base import Operator
from ._convolution import Convolution
from ._diagonal import Diagonal, Identity
from ._function import from_function
from ._scanners import NUFFT, Radon
from ._stacks import hstack, vstack
from ._transforms import DCT, Fourier, Hadamard, Subsample
from ._wavelet import Wavelet

__all__ = [
    "DCT",
    "NUFFT",
    "Convolution",
    "Diagonal",
    "Fourier",
    "Hadamard",
    "Identity",
    "Operator",
    "Radon",
    "Subsample",
    "Wavelet",
    "from_function",
    "hstack",
    "vstack",
]
