"""Pytrees that `jit` cannot take for one another."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.core
import jax.numpy as jnp
from jax import Array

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


def zeros_like_result(compute: Callable[[], T]) -> T:
    """Zeros in the shape of `compute()`, which is traced but not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))
