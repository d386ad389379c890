"""How often an accelerator would stop to decide what to run next, counted without one.

XLA runs a `scan` from its known length. For a `cond`, and for each test of a `while`, the device
must first finish its queue and hand a flag to the host. A `cond` whose branches hold no loop may be
captured in a CUDA graph, so the count is an upper bound.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from timing import header, row

import cosmiht_jax as cj

INNER = ("jaxpr", "call_jaxpr", "call")
"""The parameters under which `jit`, `checkpoint` and the custom rules hold their function."""


class Counter:
    """Evaluates the program that CUDA would get, one operation at a time."""

    decisions = 0

    def run(self, program: Any, values: list[Any]) -> list[Any]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", [])
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *values], strict=True))

        def read(variables: Any) -> list[Any]:
            return [v.val if isinstance(v, Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            known.update(
                zip(equation.outvars, self.apply(equation, read(equation.invars)), strict=True)
            )
        return read(jaxpr.outvars)

    def apply(self, equation: Any, values: list[Any]) -> list[Any]:
        name, p = equation.primitive.name, equation.params
        if name == "cond" and (places := p.get("branches_platforms")):  # settled by the lowering
            chosen = next(i for i, names in enumerate(places) if not names or "cuda" in names)
            return self.run(p["branches"][chosen], values[1:])
        if name == "cond":
            self.decisions += 1
            return self.run(p["branches"][int(values[0])], values[1:])
        if name == "while":
            return self.loop(p, values)
        if name == "scan" and p["length"]:
            return self.scan(p, values)
        if name != "scan" and (inner := next((p[key] for key in INNER if key in p), None)):
            return self.run(inner, values)
        found = equation.primitive.bind(*values, **p)
        return found if equation.primitive.multiple_results else [found]

    def loop(self, p: dict[str, Any], values: list[Any]) -> list[Any]:
        a, b = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        carry = values[b:]
        while True:
            self.decisions += 1
            if not np.any(going := self.run(p["cond_jaxpr"], values[:a] + carry)[0]):
                return carry
            pairs = zip(self.run(p["body_jaxpr"], values[a:b] + carry), carry, strict=True)
            carry = [
                jnp.where(going.T, new.T, old.T).T if np.ndim(going) else new for new, old in pairs
            ]

    def scan(self, p: dict[str, Any], values: list[Any]) -> list[Any]:
        sizes = map(len, p["ft_in"].unpack()) if "ft_in" in p else (p["num_consts"], p["num_carry"])
        a, b = np.cumsum(list(sizes))[:2]
        carry, rows, order = values[a:b], [], slice(None, None, -1 if p["reverse"] else 1)
        for i in range(p["length"])[order]:
            found = self.run(
                p["jaxpr"], values[:a] + carry + [jnp.asarray(x)[i] for x in values[b:]]
            )
            carry, rows = found[: b - a], [*rows, found[b - a :]]
        return carry + [jnp.stack(column[order]) for column in zip(*rows, strict=True)]


def count(function: Callable[..., Any], *arguments: Any) -> tuple[int, Any]:
    """Return the decisions, and what the accelerator's program gives."""
    counter, (program, shapes) = Counter(), jax.make_jaxpr(function, return_shape=True)(*arguments)
    found = counter.run(program, jax.tree.leaves(arguments))
    return counter.decisions, jax.tree.unflatten(jax.tree.structure(shapes), found)


def calls() -> Iterator[tuple[str, Callable[..., cj.Result], np.ndarray, np.ndarray]]:
    """Yield a name, a call, A and 64 easy signals."""
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal((128, 400), np.float32), rng.standard_normal((64, 400), np.float32)
    A /= np.linalg.norm(A, axis=0)
    Y = X * (rng.random(X.shape).argsort() < 20) @ A.T
    fixed = partial(cj.solve, k=20, max_iterations=100, rtol=0)
    yield "100 steps of MIHT", partial(fixed, solver=cj.MIHT()), A, Y
    yield "100 steps of CoSMIHT", partial(fixed, solver=cj.CoSMIHT()), A, Y
    yield "OMP, k=20", partial(cj.solve, k=20, solver=cj.OMP()), A, Y
    yield "the default", partial(cj.solve, k=20), A, Y
    yield "the default with no k", cj.solve, A, Y


if __name__ == "__main__":
    header("decisions", "one signal", "64 signals")
    for name, call, A, Y in calls():
        row(name, count(call, A, Y[0])[0], count(call, A, Y)[0])
