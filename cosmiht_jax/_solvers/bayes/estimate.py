"""What the stages of `EmpiricalBayes` hand on."""

from typing import NamedTuple

from jax import Array


class Estimate(NamedTuple):
    """A posterior mean, for a unit y, in the units of unit columns."""

    x: Array
    settled: Array
    """Whether the stage's model suits the problem, and its iteration came to rest."""
    done: Array
    """Whether no later stage can do better."""
    finished: Array
    """Whether the stage ran to its own end, and not to the cap."""
