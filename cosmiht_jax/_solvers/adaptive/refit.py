"""Refit: a warm start that fits badly may still have the right support."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._support.batching import Pieces
from ..stage import Stage
from .fits import Best, Candidate


class _State(NamedTuple):
    ended: Array


class Refit(Stage):
    pieces = Pieces(4096)  # it has no work to fit in a cache
    most_steps = 1

    def __init__(self, given: Array) -> None:
        self.given = given

    def is_wanted(self, best: Best, variant: Array, room: Array) -> Array:
        return jnp.any(self.given != 0)

    def start(self, best: Best, variant: Array) -> _State:
        return _State(jnp.bool_(False))

    def step(self, state: _State) -> _State:
        return _State(jnp.bool_(True))

    def candidate(self, state: _State) -> Candidate:
        return Candidate.of(self.given)
