"""Branches and loops that skip work, under `vmap` too."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .pytrees import is_traced, select

T = TypeVar("T")

_SHORT = 32
"""Up to this many steps, reverse mode keeps what each computed. Longer runs recompute blocks."""


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether `flag` holds for any member of the enclosing `vmap`s.

    A `cond` on a batched flag runs both branches and copies its operands for each member.
    On this reduced flag it remains a real branch.
    """
    return flag


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False


@custom_vmap
def given_anywhere(flag: Array) -> Array:
    """`flag`, inside a branch on `anywhere(flag)`. With no batch it is a constant."""
    return jnp.ones_like(flag)


@given_anywhere.def_vmap
def _given_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, True


@custom_vmap
def crowded(flag: Array) -> Array:
    """Whether `flag` holds for over a third of the innermost `vmap`."""
    return flag


@crowded.def_vmap
def _crowded_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return 3 * jnp.sum(flag) > size, False


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` else `otherwise`; skipped if no member of a batch needs it."""
    return lax.cond(
        anywhere(condition),
        lambda: select(given_anywhere(condition), compute(), otherwise),
        lambda: otherwise,
    )


def scan_while(
    active: Callable[[T], Array],
    advance: Callable[[Array, T], tuple[T, Any]],
    first: T,
    most: int,
    keeps_products: bool = True,
) -> tuple[T, Any]:
    """A scan of at least `most` steps, which are skipped once no member of a batch is `active`.

    `advance(going, carry)` gives the next carry and a row, and leaves a member that is not `going`
    as it is. Rows of skipped steps are zero. The steps are in √most blocks, so a finished run skips
    few, and reverse mode keeps one carry for each block.
    """

    @jax.jit  # traced and batched once, however often the loops around it ask
    def step(going: Array, carry: T) -> tuple[tuple[Array, T], Any]:
        carry, row = advance(given_anywhere(going), carry)
        return (active(carry), carry), row

    start = (active(first), first)
    row = jax.eval_shape(step, *start)[1]

    def skipping(run: Callable[..., Any], rows: tuple[int, ...], policy: Any) -> Callable[..., Any]:
        def skip(*both: Any) -> Any:
            return both, jax.tree.map(lambda s: jnp.zeros((*rows, *s.shape), s.dtype), row)

        def body(both: tuple[Array, T], _: None) -> Any:
            return lax.cond(anywhere(both[0]), run, skip, *both)

        # Without a checkpoint, even one that recomputes nothing, a `cond` stores A for each step.
        return jax.checkpoint(body, prevent_cse=False, policy=policy)

    length = most if most <= _SHORT else math.isqrt(most - 1) + 1

    def block(*both: Any) -> Any:
        policy = _is_worth_keeping if keeps_products else None
        return lax.scan(skipping(step, (), policy), both, length=length)

    if length == most:
        (_, last), rows = block(*start)
        return last, rows
    (_, last), rows = lax.scan(skipping(block, (length,), None), start, length=-(-most // length))
    return last, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)


def repeat_while(active: Callable[[T], Array], advance: Callable[[T], T], first: T, most: int) -> T:
    """`lax.while_loop` as a scan, for a loop that ends within `most` steps."""
    return scan_while(
        active, lambda going, old: (select(going, advance(old), old), None), first, most
    )[0]


def _is_worth_keeping(primitive: Any, *_: Any, **__: Any) -> bool:
    """Products and named masks are kept for reverse mode. The rest is cheaper to compute again."""
    return primitive.name in ("dot_general", "fft", "name", "custom_vmap_call")


def constant_unless(condition: Array, tree: T) -> T:
    """`tree`, whose derivative is zero where `condition` fails, even after a NaN."""

    def leaf(value: Any) -> Any:
        moves = is_traced(value) and jnp.issubdtype(value.dtype, jnp.inexact)
        return _constant_unless(condition, value) if moves else value

    return jax.tree.map(leaf, tree)


@jax.custom_jvp
def _constant_unless(condition: Array, value: Array) -> Array:
    return value


_constant_unless.defjvps(None, lambda change, _, condition, __: jnp.where(condition, change, 0))
