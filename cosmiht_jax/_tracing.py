"""Control flow that stays cheap under `vmap`. Each workaround for JAX lives here, once."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A dataclass field that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    Under `register_dataclass`, two classes with like fields have equal tree structures, and `jit`
    now and then runs the program of one for the other.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # pyright: ignore[reportArgumentType]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, n) for n in moving], tuple(getattr(self, n) for n in fixed)

    def with_keys(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, values = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), values

    def unflatten(values: tuple[Any, ...], children: Any) -> T:
        return cls(**dict(zip(fixed + moving, (*values, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


@pytree
class Classes:
    """The classes in a caller's pytree. Passed beside it, they keep `jit` from mixing it up."""

    _all: tuple[type, ...] = static()

    @staticmethod
    def of(tree: object) -> "Classes":
        def walk(layout: Any) -> Iterator[type]:
            if node := layout.node_data():
                yield node[0]
            for child in layout.children():
                yield from walk(child)

        return Classes(tuple(walk(jax.tree.structure(tree))))


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Array, new: T, old: T) -> T:
    # A leaf that did not change is left alone, so that it stays shared under `vmap`.
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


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
def crowded(flag: Array) -> Array:
    """Whether `flag` holds for over a third of the innermost `vmap`."""
    return flag


@crowded.def_vmap
def _crowded_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return 3 * jnp.sum(flag) > size, False


def packs() -> bool:
    """Accelerators want the whole batch at once, and slicing would gather a sharded one."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` else `otherwise`; skipped if no member of a batch needs it."""
    return lax.cond(
        anywhere(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def when_packed(
    condition: Array, compute: Callable[[], T], otherwise: T, *, matrix: object, piece: int
) -> T:
    """`when`, but a batch is packed: only members that need the work do it, `piece` at a time.

    Pieces fit the cache, bound the memory, and let a slow member hold up few others. Members
    that each have their own `matrix` share no work, so they go one by one. Not differentiable.
    """
    if not packs():
        return when(condition, compute, otherwise)

    # A batching rule sees only arguments, so what `compute` closes over becomes one.
    traced = jax.make_jaxpr(compute)()
    fallback, layout = jax.tree.flatten(otherwise)

    def run(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    @custom_vmap
    def packed(condition: Array, inputs: list[Array], fallback: list[Array], _: object) -> Any:
        return lax.cond(condition, lambda: run(inputs), lambda: fallback)

    @packed.def_vmap
    def _(size: int, batched: Any, condition: Array, inputs: Any, fallback: Any, _: Any) -> Any:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        results = jax.tree.map(spread, fallback, batched[2])
        width = 1 if any(jax.tree.leaves(batched[3])) else piece
        if size:
            needed = spread(condition, batched[0])
            results = _run_packed(run, inputs, batched[1], needed, results, width)
        return results, [True] * len(results)

    return layout.unflatten(packed(condition, list(traced.consts), fallback, matrix))


def by_batch(usual: Callable[..., T], stacked: Callable[..., T], matrix: object, *rest: Any) -> T:
    """`usual(*rest)`, or `stacked(*rest)` in a `vmap` over `matrix`, and only then is it traced."""
    usual = jax.jit(usual)  # traced once, for a signal and for its batch
    choose = custom_vmap(lambda _, *rest: usual(*rest))

    @choose.def_vmap
    def _(size: int, batched: Any, _: object, *rest: Any) -> Any:
        chosen = stacked if any(jax.tree.leaves(batched[0])) else usual
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched[1:]))
        results = jax.vmap(chosen, axes, axis_size=size)(*rest)
        return results, jax.tree.map(lambda _: True, results)

    return choose(matrix, *rest)


def _run_packed(
    run: Callable[[list[Array]], list[Array]],
    inputs: list[Array],
    batched: list[bool],
    needed: Array,
    results: list[Array],
    piece: int,
) -> list[Array]:
    size = len(needed)
    pieces = -(-size // piece)
    piece = -(-size // pieces)
    queue = jnp.nonzero(needed, size=pieces * piece, fill_value=size)[0].reshape(pieces, piece)

    def run_member(member: Array) -> list[Array]:
        return run(
            [
                lax.dynamic_index_in_dim(leaf, member, keepdims=False) if has_axis else leaf
                for leaf, has_axis in zip(inputs, batched, strict=True)
            ]
        )

    def run_piece(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        index, results = carry
        members = queue[index, 0] if piece == 1 else queue[index]
        # Spare places repeat a member that needs the work, and their results are dropped.
        sources = jnp.where(members < size, members, queue[0, 0])
        values = run_member(sources) if piece == 1 else jax.vmap(run_member)(sources)
        pairs = zip(results, values, strict=True)
        return index + 1, [old.at[members].set(new, mode="drop") for old, new in pairs]

    count = jnp.sum(needed)
    start = (jnp.zeros((), count.dtype), results)
    return lax.while_loop(lambda carry: anywhere(carry[0] * piece < count), run_piece, start)[1]
