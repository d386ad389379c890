"""Learn an unrolled momentum hard-thresholding solver from example signals."""

from ._solver import Layer, LearnedSolver, init
from ._storage import load, save
from ._training import fit, loss

__all__ = ["Layer", "LearnedSolver", "fit", "init", "load", "loss", "save"]
