"""Traced functions that take what they closed over as arguments."""

from collections.abc import Callable
from typing import Any

import jax.core
from jax import Array


def opened(traced: Any) -> Callable[..., list[Array]]:
    """A function of `traced.consts` and then the arguments. It keeps no constant alive.

    A constant can be a tracer, and in newer JAX even `traced.jaxpr` holds on to it.
    """
    closed = traced.jaxpr
    program = closed.replace(constvars=[], invars=[*closed.constvars, *closed.invars])
    return lambda constants, *arguments: jax.core.eval_jaxpr(program, [], *constants, *arguments)
