"""`solve_off_grid`: the checks, the batch, and the result."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.arguments import check_k, check_structure, raise_if_not_finite
from .._core.result import CONVERGED, INVALID_INPUT, RUNNING, Sources
from .._core.structure import Joint, NonNegative, Real, Structure
from .._solvers.off_grid.fit import Fit, Signal, at_optimum
from .._solvers.off_grid.search import Grid, search
from .._support.batching import run_if
from .._support.checks import TOLERANCE, as_count, as_numbers
from .._support.control import constant_unless
from .._support.mappings import leaving_room
from .._support.modes import in_usual_modes
from .._support.numerics import all_finite, divide, norm, real_dtype, sqrt
from .._support.programs import opened
from .._support.pytrees import Function, is_traced
from ..operators._base import working_dtype
from .precision import in_double, is_eager, needs_double
from .request import highest

_FALSE_ALARMS = 0.01
"""With no k, about this share of signals gets a source that is only noise."""


@in_usual_modes
def solve_off_grid(
    atom: Callable[[Array], Array],
    grid: Any,
    y: Any,
    k: ArrayLike | None = None,
    *,
    k_max: int | None = None,
    structure: Structure | None = None,
    weights: Any = None,
) -> Sources:
    """Find the sources in y = Σ amplitude·atom(location) + noise, wherever they lie.

    Args:
        atom: a differentiable JAX function from one location to its (M,) measurements, real or
            complex. Gradients reach what it closes over. Each new function object compiles anew,
            but new arrays in a `jax.tree_util.Partial` do not.
        grid: (G,) or (G, d): the locations to start from. Sources stay within a step of its range.
        y: (M,), or (..., M) for a batch. With `Joint` the last two axes are one problem.
        k: the most sources. With `None`, y chooses the count.
        k_max: the most that y may choose, or a static bound on a traced k.
        structure: `Real()` or `NonNegative()` for the amplitudes, or `Joint()`.
        weights: (M,), or with leading axes of y. Where one is 0, y may be NaN.

    >>> def tone(frequency):
    ...     return jnp.exp(2j * jnp.pi * frequency * jnp.arange(32))
    >>> found = cj.solve_off_grid(tone, jnp.arange(64) / 64, tone(0.123) + 2 * tone(0.456), 2)
    >>> bool(jnp.allclose(found.locations, jnp.array([0.456, 0.123])))
    True
    """
    options: Any = {"k": k, "k_max": k_max, "structure": structure, "weights": weights}
    given, grid = grid, as_numbers(grid, "grid")
    if grid.ndim not in (1, 2) or not grid.size or jnp.iscomplexobj(grid):
        raise ValueError(f"grid is {grid.dtype} of shape {grid.shape}. Give real (G,) or (G, d).")
    if not callable(atom):
        raise TypeError("atom must be a function of one location. For a matrix, use cj.solve.")
    structure, atom = check_structure(structure), Function(atom)
    if is_eager(atom, grid, y, options) and needs_double(np.reshape(given, (len(grid), -1))):
        return in_double(partial(solve_off_grid, atom.function, given, y, **options))
    if type(structure) not in (Structure, Real, NonNegative, Joint):
        name = type(structure).__name__
        raise ValueError(f"{name} has no meaning off the grid. Use Real, NonNegative or Joint.")
    y, joint = as_numbers(y, "y"), isinstance(structure, Joint)
    grid = grid.astype(real_dtype(working_dtype(grid, y)))
    one = atom.shape_of(jax.ShapeDtypeStruct(grid.shape[1:], grid.dtype), name="atom")
    if y.ndim < 1 + joint or not y.size or getattr(one, "shape", None) != y.shape[-1:]:
        raise ValueError(
            f"atom gives shape {getattr(one, 'shape', type(one).__name__)}, and y has {y.shape}. "
            f"Make both flat, with one signal in each row of y{', which Joint needs' * joint}."
        )
    if k is None and k_max is None:
        raise TypeError("Give k, or k_max for the most sources that y may choose.")
    slots, count = check_k(as_count(k_max, "k_max") if k is None else k, k_max, math.inf)  # pyright: ignore[reportArgumentType]
    if slots > y.shape[-1]:
        raise ValueError(f"{y.shape[-1]} measurements cannot fix {slots} sources. Ask for fewer.")
    weights = _checked_weights(weights, y)
    with leaving_room():
        found = _solve_all(slots, k is None, atom, grid, y, weights, count, structure)
    if not is_traced(found) and highest(found.status) == INVALID_INPUT:
        raise_if_not_finite(y=jnp.where(weights > 0, y, 0), grid=grid)
        finite = np.isfinite(jax.vmap(atom)(grid)).all(axis=1)
        raise ValueError(
            f"atom gives NaN or infinity at the location {grid[np.argmin(finite)]}. Make it finite "
            "there, or leave that out of the grid."
        )
    return found


def _checked_weights(weights: Any, y: Array) -> Array:
    weights = as_numbers(np.ones(y.shape[-1]) if weights is None else weights, "weights")
    sides = zip(weights.shape[::-1], y.shape[::-1], strict=False)
    fits = 0 < weights.ndim <= y.ndim and all(ours in (1, theirs) for ours, theirs in sides)
    if not fits or weights.shape[-1] != y.shape[-1] or jnp.iscomplexobj(weights):
        raise ValueError(
            f"weights is {weights.dtype} of shape {weights.shape}, and y has {y.shape}. Give a "
            "real one for each measurement."
        )
    if not is_traced(weights) and not (
        TOLERANCE.holds(np.asarray(weights)).all() and weights.any()
    ):
        raise ValueError("weights must be finite, not negative, and not all 0. Use 0 for a gap.")
    return weights


@partial(jax.jit, static_argnums=(0, 1))
def _solve_all(
    slots: int,
    chooses: bool,
    atom: Function,
    grid: Array,
    y: Array,
    weights: Array,
    k: Array,
    structure: Structure,
) -> Sources:
    dtype, joint = (
        working_dtype(grid, y, jax.eval_shape(atom, grid[0])),
        isinstance(structure, Joint),
    )
    splits = dtype.kind == "c" and isinstance(structure, Real)

    def measurements(values: Array) -> Array:
        values = values.astype(dtype)
        return jnp.concatenate([values.real, values.imag], axis=-1) if splits else values

    places = lax.stop_gradient(grid).reshape(len(grid), -1)
    traced = jax.make_jaxpr(lambda at: measurements(atom(at.reshape(grid.shape[1:]))))(places[0])
    program, constants = opened(traced), list(traced.consts)
    atoms = jax.vmap(lambda at: program(lax.stop_gradient(constants), at)[0])(places)
    sound = all_finite((atoms, places)) & (k >= 1) & (k <= slots)
    constants, start = constant_unless(sound, constants), Grid.of(places, atoms)
    # A source is worth its place if noise would gain as much nowhere on the grid.
    freedoms = (2 if atoms.dtype.kind == "c" else 1) * (y.shape[-2] if joint else 1)
    price = _quantile(freedoms, _FALSE_ALARMS / len(grid)) if chooses else 1e-3

    def one(y: Array, weights: Array) -> Sources:
        weights = jnp.atleast_2d(jnp.tile(weights.astype(places.dtype), 1 + splits))
        y = measurements(y).reshape(len(weights), -1, weights.shape[1])
        y = jnp.where(weights[:, None] > 0, y, 0)
        valid = sound & all_finite(y) & jnp.all(TOLERANCE.holds(weights))
        root = sqrt(jnp.where(valid, weights, 1))
        y = jnp.where(valid, y, 0) * root[:, None]
        size = lax.stop_gradient(norm(y))
        signal = Signal(program, constants, divide(y, size), root)
        nonnegative, frozen = isinstance(structure, NonNegative), lax.stop_gradient(signal)
        run = partial(search, frozen, start, slots, k, price, nonnegative)
        workspace = 2 * slots * max(atoms.shape)
        locations, used, settled = run_if(valid, run, matrix=atoms, workspace=workspace)
        inside = (start.limits[0] < locations) & (locations < start.limits[1])
        locations = jnp.where(used[:, None], locations, places[0])
        locations = at_optimum(signal, locations, used, used[:, None] & inside)

        fit = Fit.of(signal, locations, used)
        amplitudes = (fit.coefficients * fit.scale[:, None] * size).reshape(-1, slots)
        amplitudes = jnp.where(used, structure.project(amplitudes), 0)
        order = jnp.argsort(-norm(lax.stop_gradient(amplitudes), axis=0))
        status = jnp.where(valid, jnp.where(settled, CONVERGED, RUNNING), INVALID_INPUT)
        return Sources(
            locations[order].reshape(slots, *grid.shape[1:]),
            amplitudes[:, order] if joint else amplitudes[0, order],
            jnp.sum(used, dtype=jnp.int32),
            jnp.where(valid, norm(fit.residual) * size, jnp.nan),
            status.astype(jnp.int32),
            status == CONVERGED,
        )

    leading, inner = y.shape[: -1 - joint], y.shape[-1 - joint :]
    if not leading:
        return one(y, weights)
    axis = 0 if weights.ndim > len(inner) else None
    if axis == 0:
        own = weights.shape[-len(inner) :]
        weights = jnp.broadcast_to(weights, leading + own).reshape(-1, *own)
    found = jax.vmap(one, (0, axis))(y.reshape(-1, *inner), weights)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), found)


def _quantile(freedoms: int, tail: float) -> float:
    """Of χ²."""
    from scipy.special import chdtri  # which is slow to import

    return float(chdtri(freedoms, tail))
