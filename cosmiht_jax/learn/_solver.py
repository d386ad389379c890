"""The unrolled solver: its parameters, and one layer."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loop import Loop, Solution, Step
from .._core.problem import Problem
from .._linalg.least_squares import along_rows
from .._solvers.base import SupportSolver, refuse_bounds
from .._solvers.priors.bernoulli_gaussian import bernoulli_gaussian_denoiser, signal_variance
from .._support.checks import Range, as_count, check_setting
from .._support.modes import in_usual_modes
from .._support.numerics import abs2, divide, matmul, norm, real_dtype
from .._support.pytrees import pytree, static
from ..operators._algebra import RealParts
from ..operators._base import Operator, Precomputed
from ..operators._stored import Dense, as_operator

_MOST_ENTRIES = 2**26


class Layer(NamedTuple):
    """The seven scalars of a layer. In a solver each is an array with an entry for each layer."""

    mu: Array
    """The step size."""
    beta: Array
    """The momentum."""
    echo: Array
    """How much of the denoiser's response to its own input is taken out of the next guess."""
    log_ridge: Array
    """log λ in the preconditioner (AAᴴ + λI)⁻¹: it blends whitening with the plain gradient."""
    log_noise: Array
    """The denoiser's noise variance, against the mean square of the gradient."""
    log_signal: Array
    """The denoiser's variance of a nonzero, against a first estimate."""
    bias: Array
    """Added to the denoiser's log-odds of a nonzero, which start from k/N."""


class Rotated(NamedTuple):
    """A with unit columns, in a basis in which AAᴴ is diagonal."""

    scale: Array
    basis: Array
    rows: Array
    """basis @ A. AAᴴ of these has eigenvalues of mean 1."""


class LearnedState(NamedTuple):
    x: Array
    guess: Array
    v: Array
    mu: Array
    beta: Array
    layer: Array
    signal: Array
    weights: Any = None
    """The work on A, in a scan of the caller's own."""


@pytree
class LearnedSolver(SupportSolver):
    """A fixed number of layers, for matrices of one `shape`. Its leaves are its parameters.

    A layer takes a preconditioned gradient g at its guess u, sets v ← βv + μg and z = u + v,
    and gives x = H_K(denoiser(z)). The next guess extrapolates from z through x. `solve` runs the
    layers and no more, and reports `CONVERGED` when all have run.
    """

    parameters: Layer
    shape: tuple[int, int] = static()

    @property
    def layers(self) -> int:
        return jnp.shape(self.parameters.mu)[-1]

    def __repr__(self) -> str:
        layers = getattr(self.parameters.mu, "shape", ("?",))[-1:] or ("?",)
        return f"LearnedSolver({layers[0]} layers, for {self.shape[0]}×{self.shape[1]})"

    def check_problem(self, problem: Problem) -> None:
        refuse_bounds(self, problem)
        shape = (problem.A.inner if isinstance(problem.A, RealParts) else problem.A).shape
        if shape != self.shape:
            raise ValueError(
                f"This solver was learned for a matrix of shape {self.shape}, and A has {shape}. "
                "Call cj.learn.fit with this A."
            )

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        loop = replace(loop, max_iterations=min(loop.max_iterations, self.layers))
        return super().solve_signal(problem, x0, loop)

    def prefers_implicit(self, problem: Problem, x0: Array | None) -> bool:
        return False  # its last layer is its answer

    def terminate(self, problem: Problem, state: LearnedState, step: Step) -> Array:
        return state.layer >= self.layers

    def postprocess(self, problem: Problem, state: Any, solution: Solution, loop: Loop) -> Solution:
        return solution  # it ends after its layers, so it cannot stall

    def precompute(self, problem: Problem, signals: int) -> "Preconditioned":
        return Preconditioned(self, problem.A.source, rotate(problem.A.source, problem.y.dtype))

    def init(self, problem: Problem, x0: Array, key: Array) -> LearnedState:
        own = not isinstance(problem.A, Preconditioned)
        A = problem.A if isinstance(problem.A, Preconditioned) else self.precompute(problem, 1)
        weights = A.weights
        guess = divide(divide(x0, weights.scale), _size(problem))
        first, leverage = _gradient(problem, weights, jnp.zeros_like(guess), 0)
        total = jnp.sum(abs2(first) * leverage)
        zero = jnp.zeros((), real_dtype(x0.dtype))
        signal = signal_variance(problem, jnp.where(total > 0, total, 1))
        v, kept = jnp.zeros_like(x0), weights if own else None
        return LearnedState(x0, guess, v, zero, zero, jnp.int32(0), signal, kept)

    def step(self, problem: Problem, state: LearnedState) -> LearnedState:
        weights = problem.A.weights if isinstance(problem.A, Preconditioned) else state.weights
        layer = Layer(
            *(values[state.layer].astype(state.signal.dtype) for values in self.parameters)
        )
        g, leverage = _gradient(problem, weights, state.guess, state.layer)
        v = layer.beta * state.v + layer.mu * g
        z = state.guess + v
        noise = jnp.mean(abs2(g) * leverage) * divide(1 - 0.99 * leverage, leverage, 1)
        signal = state.signal * jnp.exp(layer.log_signal)
        noise *= jnp.exp(layer.log_noise)
        denoised = bernoulli_gaussian_denoiser(problem, z, noise, signal, layer.bias)
        x = problem.threshold(denoised.x)
        slope = jnp.minimum(jnp.mean(denoised.slopes), 0.6)
        guess = x + layer.echo * slope / (1 - slope) * (x - z)
        x = x * weights.scale * _size(problem)
        return state._replace(
            x=x, guess=guess, v=v, mu=layer.mu, beta=layer.beta, layer=state.layer + 1
        )


class _Weights(NamedTuple):
    scale: Array
    basis: Array
    rows: Array
    ridges: Array
    leverages: Array


class Preconditioned(Precomputed):
    """A with the leverages wᵢᴴaᵢ of every layer, which all signals share."""

    _leaves = ("operator", "weights")

    def __init__(self, solver: LearnedSolver, A: Operator, rotated: Rotated) -> None:
        super().__init__(A)
        rows = rotated.rows
        ridges = jnp.exp(solver.parameters.log_ridge).astype(rotated.scale.dtype) + 1e-7

        def leverage(ridge: Array) -> Array:
            return jnp.sum(rows.conj() * _precondition(rows, ridge, rows), axis=0).real

        self.weights = _Weights(*rotated, ridges, lax.map(jax.checkpoint(leverage), ridges))


def _size(problem: Problem) -> Array:
    # The layers do not depend on it, so it needs no derivative.
    return lax.stop_gradient(norm(problem.y))


def _gradient(
    problem: Problem, weights: _Weights, guess: Array, layer: Array | int
) -> tuple[Array, Array]:
    """Aᴴ(AAᴴ + λI)⁻¹(y − Au), with each entry divided by its leverage; and the leverages."""
    rows, leverage = Dense(weights.rows), weights.leverages[layer]
    # This product does not change from layer to layer, so the compiler does it once.
    target = along_rows(Dense(weights.basis).matvec, divide(problem.y, _size(problem)))
    r = target - along_rows(rows.matvec, guess)
    r = _precondition(weights.rows, weights.ridges[layer], r.T).T
    return divide(along_rows(rows.rmatvec, r), leverage), leverage


def _precondition(rows: Array, ridge: Array, b: Array) -> Array:
    """(AAᴴ + λI)⁻¹b: a division, whose derivative in A needs none of the eigenvectors."""
    diagonal = lax.stop_gradient(jnp.sum(abs2(rows), axis=1) + ridge)

    def invert(_: Any, b: Array) -> Array:
        return (b.T / diagonal).T

    def apply(b: Array) -> Array:
        return matmul(rows, matmul(b.conj().T, rows).conj().T) + ridge * b

    return lax.custom_linear_solve(apply, b, invert, invert)


def rotate(A: Operator, dtype: Any) -> Rotated:
    matrix = A.to_matrix(dtype)
    norms = norm(matrix, axis=0)
    scale = jnp.where(jnp.isfinite(norms), divide(1, norms), jnp.nan)
    unit = matrix * scale
    frozen = lax.stop_gradient(unit)
    vectors = jnp.linalg.eigh(matmul(frozen, frozen.conj().T))[1]
    basis = vectors.conj().T * math.sqrt(min(A.shape) / A.shape[1])
    return Rotated(scale, basis, matmul(basis, unit))


def as_matrix(A: Any) -> Operator:
    operator = as_operator(A).source
    m, n = operator.shape
    if m * max(m, n) > _MOST_ENTRIES:
        raise ValueError(
            f"A learned solver stores A and AAᴴ, and {m}×{n} is too large. Use the default solver."
        )
    return operator


@in_usual_modes
def init(A: Any, *, layers: int = 16, snr_db: float | None = None) -> LearnedSolver:
    """The solver that training starts from, for matrices of A's shape and this noise."""
    depth = jnp.arange(as_count(layers, "layers"), dtype=jnp.float32)
    if snr_db is not None:
        check_setting("snr_db", snr_db, Range(low=-math.inf))
    noise = 10 ** (-(120 if snr_db is None else snr_db) / 10)
    # λ is the ratio of the noise to the error, which falls until the noise stops it.
    log_ridge = jnp.minimum(jnp.log(noise) + (0 if snr_db is None else 0.9) * depth, 0.0)
    zero = jnp.zeros_like(depth)
    return LearnedSolver(
        Layer(zero + 0.9, zero, zero + 0.9, log_ridge, zero, zero, zero - 0.4), as_matrix(A).shape
    )
