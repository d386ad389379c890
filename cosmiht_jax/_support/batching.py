"""How a `vmap` is carried out: in pieces that fit the cache and bound the memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from .control import anywhere, when
from .indexing import put, take
from .modes import in_usual_modes
from .programs import opened
from .pytrees import select

T = TypeVar("T")

_MANY_PIECES = 32
"""Passing over so many idle pieces takes as long as a product, so one test goes before them all."""


class Pieces(NamedTuple):
    """How many members of a batch work together."""

    packed: int
    """On one CPU device, where those that need the work are gathered."""
    spread: int | None = None
    """Elsewhere; `None` is all. Gathering would idle an accelerator and move a sharded batch."""


def in_pieces(
    needed: Array, compute: Callable[[], T], otherwise: T, *, matrix: object, pieces: Pieces
) -> T:
    """`when`, but a batch goes in pieces, so that a slow member holds up few others.

    Members that each have their own `matrix` share no work, so a CPU takes them one by one.
    """
    # A batching rule sees only arguments, so what `compute` closes over becomes one.
    traced = jax.make_jaxpr(compute)()
    run, (fallback, layout) = opened(traced), jax.tree.flatten(otherwise)

    def plain(needed: Array, inputs: list[Array], fallback: list[Array], _: object) -> Any:
        return when(needed, partial(run, inputs), fallback)

    def rule(size: int, batched: Any, needed: Array, inputs: Any, fallback: Any, _: Any) -> Any:
        def widen(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        results = jax.tree.map(widen, fallback, batched[2])
        if size:
            work = _Work(run, inputs, batched[1], widen(needed, batched[0]), results)
            packed = 1 if any(jax.tree.leaves(batched[3])) else pieces.packed
            spread = partial(_spread, work, pieces.spread or size)
            # One piece needs no packing, which is a kernel to compile for each array.
            whole = packed >= size > 1
            results = spread() if whole else _by_device(partial(_packed, work, packed), spread)
        return results, [True] * len(results)

    arguments = (needed, list(traced.consts), fallback, _common(matrix))
    call = jax.jit(_batched_by(rule, plain))  # batched once, however often the branches around ask
    return layout.unflatten(call(*arguments))


def matrix_by_matrix(compute: Callable[[], T], matrix: object) -> T:
    """`compute()`. In a `vmap` over `matrix`, one CPU device finishes each member in turn.

    A member's matrix then stays in the cache, and only those that need it pay for a factorisation.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    run, (leaves, layout) = opened(traced), jax.tree.flatten(shapes)

    def rule(size: int, batched: Any, inputs: list[Array], _: object) -> Any:
        empty = [jnp.zeros((size, *leaf.shape), leaf.dtype) for leaf in leaves]
        work = _Work(run, inputs, batched[0], jnp.ones(size, bool), empty)
        together, flags = partial(work.on, lambda leaf: leaf), [True] * len(empty)
        if not (size and any(jax.tree.leaves(batched[1]))):
            return together(), flags
        return _by_device(partial(_packed, work, 1), together), flags

    call = _batched_by(rule, lambda inputs, _: run(inputs))
    return layout.unflatten(call(list(traced.consts), _common(matrix)))


def by_batch(usual: Callable[..., T], stacked: Callable[..., T], matrix: object, *rest: Any) -> T:
    """`usual(*rest)`, or `stacked(*rest)` in a `vmap` over `matrix`, and only then is it traced."""
    usual = jax.jit(usual)  # traced once, for a signal and for its batch

    def rule(size: int, batched: Any, _: object, *rest: Any) -> Any:
        chosen = stacked if any(jax.tree.leaves(batched[0])) else usual
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched[1:]))
        results = jax.vmap(chosen, axes, axis_size=size)(*rest)
        return results, jax.tree.map(lambda _: True, results)

    return _batched_by(rule, lambda _, *rest: usual(*rest))(lax.stop_gradient(matrix), *rest)


def _common(matrix: object) -> object:
    """Signals that only weight one matrix in their own ways still share its products."""
    return lax.stop_gradient(getattr(matrix, "common", matrix))


def _by_device(on_one_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """The CPU has a branch of its own on any host, so an accelerator's program never varies."""
    on_cpu = on_one_cpu if jax.device_count() == 1 else elsewhere
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def _batched_by(rule: Callable[..., Any], plain: Callable[..., T]) -> Callable[..., T]:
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

        return jax.jvp(run, [leaves[i] for i in moving], [changes[i] for i in moving])

    return call


class _Work(NamedTuple):
    run: Callable[[list[Array]], list[Array]]
    inputs: list[Array]
    batched: list[bool]
    needed: Array
    results: list[Array]

    def on(self, pick: Callable[[Array], Array], single: bool = False) -> list[Array]:
        """Run on the members that `pick` takes from each batched input."""
        pairs = zip(self.inputs, self.batched, strict=True)
        inputs = [pick(leaf) if has_axis else leaf for leaf, has_axis in pairs]
        if single:
            return self.run(inputs)
        axes = [0 if has_axis else None for has_axis in self.batched]
        return jax.vmap(self.run, (axes,), axis_size=len(pick(self.needed)))(inputs)


def _packed(work: _Work, piece: int) -> list[Array]:
    size = len(work.needed)
    count = -(-size // piece)
    piece = -(-size // count)
    # With `jnp.nonzero` here, newer JAX rewrites the whole program, an accelerator's too.
    turns = jnp.where(work.needed, jnp.cumsum(work.needed) - 1, count * piece)
    queue = put(jnp.full(count * piece, size), turns, jnp.arange(size)).reshape(count, piece)

    def one_piece(results: list[Array], members: Array) -> tuple[list[Array], None]:
        # Spare places repeat a member that needs the work, and their results are dropped.
        sources = jnp.where(members < size, members, queue[0, 0])

        def pick(leaf: Array) -> Array:
            if piece == 1:
                return lax.dynamic_index_in_dim(leaf, sources[0], keepdims=False)
            return take(leaf, sources)

        def run() -> list[Array]:
            pairs = zip(results, work.on(pick, single=piece == 1), strict=True)
            places = members[0] if piece == 1 else members
            return [put(old, places, new) for old, new in pairs]

        return lax.cond(anywhere(members[0] < size), run, lambda: results), None

    def all_pieces() -> list[Array]:
        return lax.scan(one_piece, work.results, queue)[0]

    if count < _MANY_PIECES:
        return all_pieces()
    return lax.cond(anywhere(jnp.any(work.needed)), all_pieces, lambda: work.results)


def _spread(work: _Work, piece: int) -> list[Array]:
    """A piece is every so-manyth member, so each device has its share of it, and nothing moves."""
    size = len(work.needed)
    piece, count = min(piece, size), -(-size // piece)
    if count == 1:

        def run_all() -> list[Array]:
            return jax.vmap(select)(work.needed, work.on(lambda leaf: leaf), work.results)

        return lax.cond(anywhere(jnp.any(work.needed)), run_all, lambda: work.results)

    def fold(leaf: Array) -> Array:
        spare = jnp.broadcast_to(leaf[:1], (piece * count - size, *leaf.shape[1:]))
        return jnp.concatenate([leaf, spare]).reshape(piece, count, *leaf.shape[1:])

    def one_piece(results: list[Array], index: Array) -> tuple[list[Array], None]:
        pick = partial(lax.dynamic_index_in_dim, index=index, axis=1, keepdims=False)
        needed = pick(fold(work.needed))

        def run() -> list[Array]:
            old = [pick(leaf) for leaf in results]
            new = jax.vmap(select)(needed, work.on(lambda leaf: pick(fold(leaf))), old)
            pairs = zip(results, new, strict=True)
            return [lax.dynamic_update_index_in_dim(a, b, index, 1) for a, b in pairs]

        return lax.cond(anywhere(jnp.any(needed)), run, lambda: results), None

    results = lax.scan(one_piece, list(map(fold, work.results)), jnp.arange(count))[0]
    return [leaf.reshape(piece * count, *leaf.shape[2:])[:size] for leaf in results]
