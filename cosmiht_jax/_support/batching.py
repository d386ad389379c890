"""The one batching rule: under `vmap`, costly work runs in chunks, and only where it is needed."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.export
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from .control import anywhere, when
from .indexing import put, take
from .modes import in_usual_modes
from .programs import opened

T = TypeVar("T")

_CHUNK = 2**16
"""The numbers in a chunk's workspace. Fewer make slow products. More leave the cache, and make
more signals wait for the slowest."""
_ACCELERATOR = 128
"""An accelerator takes this many chunks at once. There they only bound the memory."""


def run_if(
    needed: Array | bool,
    compute: Callable[[], T],
    otherwise: T | None = None,
    *,
    matrix: object = None,
    workspace: int = _CHUNK,
) -> T:
    """Return `compute()` if `needed`, and else `otherwise`, or zeros if that is `None`.

    Args:
        matrix: what the members of a batch share. If each has its own, a CPU takes them in turn.
        workspace: the size of one member's largest arrays. With 0 the batch is not divided.
    """
    # A batching rule sees only arguments, so what `compute` closes over becomes one.
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    if otherwise is None:
        otherwise = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    run, (fallback, layout) = jax.jit(opened(traced)), jax.tree.flatten(otherwise)
    always = needed is True
    # A chunk reads the whole matrix for each product, so a large matrix needs a large chunk.
    room = max(_CHUNK, sum(leaf.size for leaf in jax.tree.leaves(matrix)) // 2)

    def single(needed: Array, inputs: list[Array], fallback: list[Array], _: object = None) -> Any:
        return run(inputs) if always else when(needed, partial(run, inputs), fallback)

    def rule(size: int, batched: Any, needed: Array, inputs: Any, fallback: Any, _: Any) -> Any:
        def widen(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        needed, results = widen(needed, batched[0]), jax.tree.map(widen, fallback, batched[2])
        batch = (needed, inputs, [0 if has_axis else None for has_axis in batched[1]], results)
        if jax.export.is_symbolic_dim(size):
            return _together(single, *batch), [True] * len(results)
        fits = max(room // workspace, 1) if workspace else size
        chunk = 1 if any(jax.tree.leaves(batched[3])) else fits
        strided = partial(_strided, single, _ACCELERATOR * room // max(workspace, 1), *batch)
        if chunk >= size:
            return strided(), [True] * len(results)
        # Gathering would move a sharded batch. The choice of platform is left to the lowering,
        # so that an exported program does not depend on the host.
        on_cpu = partial(_gathered, run, chunk, *batch)
        if (devices := jax.device_count()) > 1 or size > 2**24:
            on_cpu = partial(_strided, single, devices * fits, *batch)
        return lax.platform_dependent(cpu=on_cpu, default=strided), [True] * len(results)

    arguments = (jnp.asarray(needed), list(traced.consts), fallback, lax.stop_gradient(matrix))
    call = jax.jit(_with_rule(rule, single))  # batched once, however often the loops around ask
    return layout.unflatten(call(*arguments))


def _gathered(
    run: Callable[..., Any], chunk: int, needed: Array, inputs: Any, axes: Any, results: Any
) -> list[Array]:
    """Each chunk gathers the next members that need the work."""
    size = len(needed)
    chunk = -(-size // -(-size // chunk))
    # Counted from the end, with 0 for none. A CPU has a kernel for `top_k`, but only in float32.
    from_end = jnp.append(jnp.where(needed, jnp.arange(size, 0, -1, jnp.float32), 0), 0)
    queue = lax.top_k(from_end, size)[0]

    def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        done, results = carry
        members = lax.dynamic_slice_in_dim(queue, done, chunk, allow_negative_indices=False)
        members = size - members.astype(jnp.int32)
        # Spare places repeat a member.
        members = members[0] if chunk == 1 else jnp.where(members < size, members, members[0])
        own = [a if ax is None else take(a, members) for a, ax in zip(inputs, axes, strict=True)]
        found = run(own) if chunk == 1 else jax.vmap(run, (axes,), axis_size=chunk)(own)
        results = [put(old, members, new) for old, new in zip(results, found, strict=True)]
        return done + chunk, results

    def goes_on(carry: tuple[Array, list[Array]]) -> Array:
        return anywhere((carry[0] < size) & (take(queue, carry[0]) > 0))

    return lax.while_loop(goes_on, advance, (jnp.int32(0), results))[1]


def _together(
    single: Callable[..., Any], needed: Array, inputs: Any, axes: Any, results: Any
) -> list[Array]:
    return jax.vmap(single, (0, axes, 0))(needed, inputs, results)


def _strided(
    single: Callable[..., Any], chunk: int, needed: Array, inputs: Any, axes: Any, results: Any
) -> list[Array]:
    """A chunk is every so-manyth member, so each device has its share of it, and nothing moves."""
    size = len(needed)
    if (count := -(-size // max(chunk, 1))) <= 1:
        return _together(single, needed, inputs, axes, results)
    width = -(-size // count)

    def fold(leaf: Array) -> Array:
        spare = jnp.broadcast_to(leaf[:1], (-size % count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, spare]).reshape(width, count, *leaf.shape[1:]).swapaxes(0, 1)

    def advance(chunks: Any) -> list[Array]:
        own = [a if axis is None else b for a, b, axis in zip(inputs, chunks[1], axes, strict=True)]
        return _together(single, chunks[0], own, axes, chunks[2])

    own = [None if axis is None else a for a, axis in zip(inputs, axes, strict=True)]
    results = lax.map(advance, jax.tree.map(fold, (needed, own, results)))
    return [leaf.swapaxes(0, 1).reshape(width * count, *leaf.shape[2:])[:size] for leaf in results]


def _with_rule(rule: Callable[..., Any], plain: Callable[..., T]) -> Callable[..., T]:
    """`plain` with a batching rule. A rule has no reverse mode, so derivatives go without it."""
    batched = custom_vmap(plain)
    batched.def_vmap(in_usual_modes(rule))
    call = jax.custom_jvp(lambda *arguments: batched(*arguments))

    @partial(call.defjvp, symbolic_zeros=True)
    @in_usual_modes
    def _(primals: Any, tangents: Any) -> Any:
        leaves, layout = jax.tree.flatten(primals)
        changes = layout.flatten_up_to(tangents)
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def run(*values: Array) -> T:
            given = dict(zip(moving, values, strict=True))
            return plain(*layout.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)]))

        found, change = jax.jvp(run, [leaves[i] for i in moving], [changes[i] for i in moving])
        # The rule gives every result a batch axis, and JAX expects the same of its derivative.
        each = _true_for_each(lax.stop_gradient(primals))
        return jax.tree.map(lambda leaf: jnp.where(each, leaf, leaf), found), change

    return call


@custom_vmap
def _true_for_each(_: Any) -> Array:
    return jnp.bool_(True)


@_true_for_each.def_vmap
def _true_batched(size: int, batched: Any, tree: Any) -> tuple[Array, bool]:
    return jnp.broadcast_to(_true_for_each(tree), (size,)), True
