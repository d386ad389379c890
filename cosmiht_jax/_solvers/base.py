"""What a solver is."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._loop import BLOW_UP, Loop, Progress, Stage, status_of
from .._numerics import norm, real_dtype
from .._problem import Problem
from .._structure import Groups, Joint, NonNegative, Structure
from .._tracing import when
from . import coasting


class Range(NamedTuple):
    """The values that a real setting may take: above `low` (or from it), and below `high`."""

    low: float = 0.0
    high: float = float("inf")
    closed: bool = False

    def holds(self, value: Any) -> Any:
        return ((value >= self.low) if self.closed else (value > self.low)) & (value < self.high)

    def __str__(self) -> str:
        return f"{'[' if self.closed else '('}{self.low:g}, {self.high:g})"


_RANGES = {"mu": Range(), "beta": Range(high=1.0, closed=True), "penalty": Range(closed=True)}


class Solver:
    """The base of all solvers. To add one, subclass it and write `init` and `step`.

    The subclass is a frozen dataclass registered with `jax.tree_util.register_dataclass`. Its
    state is any pytree with an attribute `x`; `mu` and `beta`, if present, go into the history.
    `solve` supplies stopping, status, batches and derivatives.
    """

    _structures: ClassVar[tuple[type, ...]] = (Structure, NonNegative, Groups, Joint)
    _needs_k: ClassVar[bool] = True
    _refits: ClassVar[bool] = False
    """Whether the answer is always a least-squares fit, whose derivative is known."""
    _debiases: ClassVar[bool] = False
    """Whether a converged answer needs a refit to be the least-squares fit on its support."""
    _piece: ClassVar[int] = 64
    """How many signals of a batch iterate together on a CPU."""

    def init(self, problem: Problem, x0: Array, key: Array) -> Any:
        """The state before the first iteration. `x0` is the warm start, or zero."""
        raise NotImplementedError(f"{type(self).__name__} must define init(problem, x0, key).")

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one more iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state).")

    def _ranges(self) -> Iterator[tuple[str, Any, Range]]:
        """The name, value and range of each setting. A user's own solver may mean others."""
        if dataclasses.is_dataclass(self) and type(self).__module__.startswith(__package__ or ""):
            for field in dataclasses.fields(self):
                if field.name in _RANGES and getattr(self, field.name) is not None:
                    yield field.name, getattr(self, field.name), _RANGES[field.name]

    def _check(self, shape: tuple[int, int]) -> None:
        """Raise if a static setting is wrong, or does not suit a matrix of this shape."""

    def _check_implicit(self, problem: Problem) -> None:
        """Raise if the answer has no derivative in closed form."""

    def _penalty(self) -> Any:
        """The weight of ‖x‖₁ in what the answer minimises on its support."""
        return 0.0

    def _condition(self, problem: Problem, signals: int) -> Problem:
        """The problem, with any work on A that a batch of `signals` shares."""
        return problem

    def _opening(self) -> "Solver | None":
        """A smaller program that gives the same result whenever it converges."""
        return None

    def _limit(self, max_iterations: int) -> int:
        return max_iterations

    def _coasts(self) -> bool:
        """Whether `step` is MIHT's, at the state's μ and β, once a support has repeated."""
        return False

    def _settled(self, state: Any, step: Array, tolerance: Array) -> Array:
        return step <= tolerance

    def _run(
        self, problem: Problem, x0: Array | None, key: Array, loop: Loop, valid: Array
    ) -> Progress:
        problem = dataclasses.replace(problem, _differentiated=loop.differentiable)
        x0 = zero_signal(problem) if x0 is None else x0
        state = self._first_state(problem, x0, key)
        rtol = 1e-6 if real_dtype(x0.dtype) == jnp.float32 else 1e-11
        worst = BLOW_UP * jnp.maximum(norm(problem.y), norm(problem.residual(x0)))
        # An x this large is worth the product that tells whether it has blown up.
        pull = problem.adjoint(problem.y)
        gain = norm(problem.forward(pull / jnp.maximum(norm(pull), jnp.finfo(x0.dtype).tiny)))

        def verdict(previous: Array, state: Any) -> Array:
            size = norm(state.x)
            blown = when(
                ~(size * gain <= worst),
                lambda: ~(norm(problem.residual(state.x)) <= worst),
                jnp.bool_(False),
            )
            settled = self._settled(state, norm(state.x - previous), loop.tolerance(size, rtol))
            return status_of(converged=settled, diverged=blown | ~jnp.isfinite(size))

        stage = Stage(lambda state: _like(state, self.step(problem, state)), verdict)
        start = loop.start(problem, state, valid)
        if loop.coasts:
            return coasting.run(problem, loop, stage, rtol, (state, start))
        return loop.run(problem, stage, state, start)[1]

    def _first_state(self, problem: Problem, x0: Array, key: Array) -> Any:
        state = self.init(problem, x0, key)
        if jnp.shape(getattr(state, "x", 0)) != x0.shape:
            raise TypeError(
                f"{type(self).__name__}.init must return a state whose attribute x has shape "
                f"{x0.shape}. A NamedTuple with a field x serves."
            )
        return jax.tree.map(lambda leaf: _typed(leaf, problem), state)


def zero_signal(problem: Problem) -> Array:
    return jnp.zeros((*problem.y.shape[:-1], problem.A.shape[1]), problem.y.dtype)


def _typed(leaf: Any, problem: Problem) -> Array:
    """A loop needs fixed types, so Python numbers in a state take the problem's precision."""
    leaf = jnp.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.astype(real_dtype(problem.y.dtype))
    return leaf.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.number) else leaf


def _like(old: Any, new: Any) -> Any:
    def cast(old: Array, new: Any) -> Any:
        same_kind = jnp.issubdtype(old.dtype, jnp.floating) and not jnp.iscomplexobj(new)
        return jnp.asarray(new, old.dtype) if same_kind and new is not old else new

    return jax.tree.map(cast, old, new)
