"""Traced functions that take what they closed over as arguments."""

from collections.abc import Callable
from typing import Any

import jax.core
from jax import Array


def largest_array(program: Any) -> int:
    """The most entries in any array that a traced function computes."""
    inner = (getattr(v, "jaxpr", v) for step in program.eqns for v in step.params.values())
    sizes = [getattr(v.aval, "size", 1) for step in program.eqns for v in step.outvars]
    return max([1, *sizes, *(largest_array(v) for v in inner if hasattr(v, "eqns"))])


def opened(traced: Any) -> Callable[..., list[Array]]:
    """A function of `traced.consts` and then the arguments. It keeps no constant alive.

    A constant can be a tracer, and in newer JAX even `traced.jaxpr` holds on to it.
    """
    closed = traced.jaxpr
    program = closed.replace(constvars=[], invars=[*closed.constvars, *closed.invars])
    return lambda constants, *arguments: jax.core.eval_jaxpr(program, [], *constants, *arguments)
