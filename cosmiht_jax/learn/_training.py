"""The loss, and a training loop on optax."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import PartitionSpec
from tqdm import tqdm

from .._core.arguments import raise_if_not_finite
from .._core.problem import Problem, make_problem
from .._driver.request import make_request
from .._support.checks import as_count, as_key, as_numbers
from .._support.meshes import with_automatic_axes
from .._support.modes import in_usual_modes
from .._support.numerics import all_finite, divide, epsilon, norm
from ._solver import LearnedSolver, Preconditioned, Rotated, as_matrix, init, rotate


@in_usual_modes
def loss(solver: LearnedSolver, A: Any, x: Any, y: Any, k: int) -> Array:
    """The NMSE in dB with which `solver` recovers the rows of `x` from those of `y`.

    It can be differentiated in the solver, in A and in y.
    """
    if not isinstance(solver, LearnedSolver):
        raise TypeError("solver must come from cj.learn.init, fit or load.")
    problem = make_request(make_problem(A, y, k, None), solver).problem
    x = as_numbers(x, "x")
    if x.shape != (*problem.y.shape[:-1], problem.A.shape[1]):
        raise ValueError(f"x has shape {x.shape} and y has {problem.y.shape}. Pair their rows.")
    return _loss_on_any_mesh(solver, problem, x)


@jax.jit
def _loss_on_any_mesh(*arguments: Any) -> Array:
    def loss(solver: LearnedSolver, problem: Problem, x: Array) -> Array:
        return _loss(solver, problem, rotate(problem.A, problem.y.dtype), x)

    return with_automatic_axes(loss, PartitionSpec(), *arguments)


@jax.jit
def _loss(solver: LearnedSolver, problem: Problem, rotated: Rotated, x: Array) -> Array:
    problem = dataclasses.replace(problem, A=Preconditioned(solver, problem.A.source, rotated))

    def unroll(y: Array) -> Array:
        own = dataclasses.replace(problem, y=y)
        first = solver.init(own, own.zeros(), jax.random.key(0))
        return lax.scan(lambda s, _: (solver.step(own, s), None), first, length=solver.layers)[0].x

    error = divide(norm(jax.vmap(unroll)(jnp.atleast_2d(problem.y)) - x), norm(x))
    return 10 * jnp.log10(error**2 + epsilon(error.dtype) ** 2)


@in_usual_modes
def fit(
    A: Any,
    signals: Any,
    k: int,
    *,
    layers: int = 16,
    snr_db: float | None = None,
    key: Array | None = None,
    steps: int = 600,
    batch_size: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
) -> LearnedSolver:
    """Train a solver for `solve(A, y, k, solver=...)` on signals like the given ones.

    Args:
        signals: examples of x as the rows of an array, or a function `signals(key, count)` that
            returns `count` new rows. One that needs only the key may return one signal or rows.
        k: an upper bound on the nonzeros of a signal.
        snr_db: noise of deviation std(Ax)·10^(−snr_db/20) is added to each signal's measurements.
        optimizer: by default Adam with a cosine decay, on clipped gradients. Any that takes
            the gradient, the loss or the loss function serves, and so does `optax.lookahead`.

    A step that is not finite is skipped. If most are, there is a warning.
    """
    solver, key = init(A, layers=layers, snr_db=snr_db), as_key(key)
    steps, batch_size = as_count(steps, "steps"), as_count(batch_size, "batch_size")
    operator = jax.tree.map(jnp.asarray, jax.device_get(as_matrix(A)))  # whole, if it was sharded
    draw = _sampler(signals, batch_size, operator.shape[1])
    y = (operator @ draw(key).T).T
    problem = make_request(make_problem(operator, y, k, None), solver).problem
    raise_if_not_finite(A=problem.A)
    rotated = rotate(problem.A, problem.y.dtype)
    noise = 0.0 if snr_db is None else 10 ** (-snr_db / 20)
    optimizer = optax.with_extra_args_support(optimizer or _default_optimizer(steps))
    update = jax.jit(partial(_update, optimizer))

    state, skipped = optimizer.init(solver), 0  # pyright: ignore[reportArgumentType]
    if isinstance(state, optax.LookaheadState):  # which keeps two sets of parameters
        solver = optax.LookaheadParams.init_synced(solver)  # pyright: ignore[reportArgumentType]
    now = good = solver, state
    with tqdm(range(steps), unit="step", disable=not progress) as bar:
        for step in bar:
            signal_key, noise_key = jax.random.split(jax.random.fold_in(key, step))
            x = draw(signal_key).astype(problem.y.dtype)
            *new, value, finite = update(*now, problem, rotated, x, noise, noise_key)
            # The last step may be the cause of this one's NaN, so both are undone.
            now, good, skipped = (new, now, skipped) if finite else (good, good, skipped + 1)
            bar.set_postfix_str(f"NMSE {value:.1f} dB", refresh=False)
    if 2 * skipped > steps:
        warnings.warn(
            f"{skipped} of the {steps} steps met NaN or infinity, and were skipped. Check the "
            "signals, or lower the learning rate.",
            RuntimeWarning,
            stacklevel=3,
        )
    return _fast(now[0])


def _fast(parameters: Any) -> Any:
    return parameters.fast if isinstance(parameters, optax.LookaheadParams) else parameters


def _default_optimizer(steps: int) -> optax.GradientTransformation:
    rate = optax.cosine_decay_schedule(0.02, steps, alpha=0.01)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


def _update(
    optimizer: optax.GradientTransformationExtraArgs,
    solver: Any,
    state: Any,
    problem: Problem,
    rotated: Rotated,
    x: Array,
    noise: float,
    key: Array,
) -> tuple[Any, Any, Array, Array]:
    y = problem.forward(x)
    std = norm(y - jnp.mean(y, axis=1, keepdims=True), axis=1) / y.shape[1] ** 0.5
    y += noise * std[:, None] * jax.random.normal(key, y.shape, y.dtype)
    objective = partial(_loss, problem=dataclasses.replace(problem, y=y), rotated=rotated, x=x)
    value, gradient = jax.value_and_grad(objective)(_fast(solver))
    try:
        changes, state = optimizer.update(
            gradient, state, solver, value=value, grad=gradient, value_fn=objective
        )
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            f"This optimizer needs more than fit gives it ({error}). Pass one that takes grad, "
            "value or value_fn, or write your own loop with cj.learn.init and cj.learn.loss."
        ) from error
    solver = optax.apply_updates(solver, changes)
    return solver, state, value, all_finite((value, solver))


def _sampler(signals: Any, count: int, n: int) -> Callable[[Array], Array]:
    """A function from a key to a batch, whichever way the signals are given."""

    def checked(rows: Any) -> Array:
        rows = as_numbers(rows, "signals")
        if rows.ndim != 2 or rows.shape[1] != n or not len(rows):
            cure = "Pass signals.T." if rows.shape[:1] == (n,) else "Give one signal in each row."
            raise ValueError(f"signals must have shape (B, {n}), not {rows.shape}. {cure}")
        return rows

    if not callable(signals):
        examples = checked(signals)
        if not all_finite(examples):
            raise ValueError("signals contains NaN or infinity. Drop those rows.")
        return lambda key: examples[jax.random.randint(key, (count,), 0, len(examples))]
    try:
        inspect.signature(signals).bind("key")
    except TypeError:
        return lambda key: checked(signals(key, count))
    if as_numbers(signals(jax.random.key(0)), "signals").ndim != 1:
        return lambda key: checked(signals(key))

    def one_by_one(key: Array) -> Array:
        keys = jax.random.split(key, count)
        # A function that draws with NumPy cannot be traced, or gives every row the same draw.
        with contextlib.suppress(TypeError):
            if jnp.any((rows := checked(jax.vmap(signals)(keys))) != rows[0]):
                return rows
        return checked([signals(key) for key in keys])

    return one_by_one
