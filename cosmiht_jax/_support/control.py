"""Branches and loops that skip work, under `vmap` too."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .packing import packer
from .pytrees import is_traced, select

T = TypeVar("T")

_SHORT = 32
"""Up to this many steps, reverse mode keeps what each computed. Longer runs recompute blocks."""
_STRIDE = 6
"""An accelerator waits for the host at each test, so it takes this many steps between two.
More would waste steps after the last signal has stopped."""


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


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` else `otherwise`; skipped if no member of a batch needs it."""
    return lax.cond(
        anywhere(condition),
        lambda: select(given_anywhere(condition), compute(), otherwise),
        lambda: otherwise,
    )


def when_cheap(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`when`, for work that costs an accelerator less than it would to ask the host."""
    compute = jax.jit(compute)  # traced once for both
    return lax.platform_dependent(
        cpu=lambda: when(condition, compute, otherwise),
        default=lambda: select(condition, compute(), otherwise),
    )


def while_loop(active: Callable[[T], Array], advance: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, which an accelerator tests only once in a few steps."""
    pack, unpack = packer(first)
    goes_on, step = lambda c: active(unpack(c)), jax.jit(lambda c: pack(advance(unpack(c))))

    def stride(carry: Any) -> Any:
        return lax.fori_loop(0, _STRIDE, lambda _, c: select(goes_on(c), step(c), c), carry)

    last = lax.platform_dependent(
        cpu=lambda: lax.while_loop(goes_on, step, pack(first)),
        default=lambda: lax.while_loop(lambda c: anywhere(goes_on(c)), stride, pack(first)),
    )
    return unpack(last)


def scan_while(
    advance: Callable[[Array, T], tuple[tuple[Array, T], Any]],
    going: Array,
    first: T,
    most: int,
    *,
    keeps_products: bool = True,
    in_blocks: bool = True,
    cpu_stride: int = 1,
) -> tuple[T, Any]:
    """A scan of `most` steps or a few more, which are skipped once no member of a batch is going.

    `advance(going, carry)` gives the next flag and carry, and a row. It leaves a member that is not
    going as it is. The steps are in about √most blocks, so a finished run skips few, and reverse
    mode keeps one carry for each block.
    """
    pack, unpack = packer(first)
    first = pack(first)

    @jax.jit  # traced and batched once, however often the loops around it ask
    def step(going: Array, carry: T) -> tuple[tuple[Array, T], Any]:
        (going, carry), row = advance(going, unpack(carry))
        return (going, pack(carry)), row

    row = jax.eval_shape(step, going, first)[1]
    policy = _is_worth_keeping if keeps_products else None

    def repeated(
        run: Callable[..., Any], length: int, each: int, policy: Any
    ) -> Callable[..., Any]:
        """`run`, which takes `each` steps, up to `length` times."""

        def skip(*both: Any) -> Any:
            return both, jax.tree.map(lambda s: jnp.zeros((each, *s.shape), s.dtype), row)

        # Without a checkpoint, even one that recomputes nothing, a `cond` stores A for each step.
        @partial(jax.checkpoint, prevent_cse=False, policy=policy)
        def body(both: tuple[Array, T], _: None) -> Any:
            return lax.cond(anywhere(both[0]), run, skip, *both)

        def scan(*both: Any) -> Any:
            both, rows = lax.scan(body, both, length=length)
            return both, jax.tree.map(lambda r: r.reshape(length * each, *r.shape[2:]), rows)

        return scan

    def run(longest: int) -> tuple[T, Any]:
        strides = -(-most // longest)
        stride = -(-most // strides)

        def steps(going: Array, carry: T) -> Any:
            if stride > 1:
                return lax.scan(lambda both, _: step(*both), (going, carry), length=stride)
            both, row = step(given_anywhere(going), carry)
            return both, jax.tree.map(lambda leaf: leaf[None], row)

        is_flat = most <= _SHORT or (stride == 1 and not in_blocks)
        length = strides if is_flat else math.isqrt(strides - 1) + 1
        scan = repeated(steps, length, stride, policy)
        if length < strides:
            scan = repeated(scan, -(-strides // length), length * stride, None)
        (_, last), rows = scan(going, first)
        return unpack(last), jax.tree.map(lambda leaf: leaf[:most], rows)

    return lax.platform_dependent(cpu=partial(run, cpu_stride), default=partial(run, _STRIDE))


def repeat_while(active: Callable[[T], Array], advance: Callable[[T], T], first: T, most: int) -> T:
    """`lax.while_loop` as a scan, for a loop that ends within `most` steps."""

    def step(going: Array, old: T) -> tuple[tuple[Array, T], None]:
        new = select(going, advance(old), old)
        return (active(new), new), None

    return scan_while(step, active(first), first, most)[0]


def _is_worth_keeping(primitive: Any, *_: Any, **__: Any) -> bool:
    """Reverse mode keeps what is named, such as products with A. The rest it computes again."""
    return primitive.name in ("name", "custom_vmap_call")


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
