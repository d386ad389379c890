"""Pytrees that `jit` cannot take for one another."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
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


@jax.tree_util.register_pytree_node_class
class Function:
    """A caller's function. If it is a pytree, its arrays are leaves, and the rest is static."""

    def __init__(self, function: Any) -> None:
        unhashable = jax.tree_util.all_leaves([function]) and function.__hash__ is None
        self.function: Any = partial(function) if unhashable else function

    def __call__(self, *arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return self.function(*arguments)

    def shape_of(self, *arguments: Any, name: str) -> Any:
        """Return the shape and type of the result, or say why it cannot be traced."""
        try:
            return jax.eval_shape(lambda *arguments: self(*arguments), *arguments)
        except (TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise TypeError(
                f"JAX cannot trace the {name}: {cause} Write it with jax.numpy, not NumPy or "
                "SciPy, and use jnp.where in place of an `if` on its arguments."
            ) from error

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, layout = jax.tree.flatten(self.function)
        fixed = tuple(v if callable(v) or isinstance(v, str | int) else None for v in leaves)
        return [v for v, held in zip(leaves, fixed, strict=True) if held is None], (layout, fixed)

    @classmethod
    def tree_unflatten(cls, held: tuple[Any, ...], moving: Any) -> "Function":
        moving = iter(moving)
        return cls(held[0].unflatten([next(moving) if v is None else v for v in held[1]]))


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Array, new: T, old: T) -> T:
    # A leaf that did not change is left alone, so that it stays shared under `vmap`.
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def zeros_like_result(compute: Callable[[], T]) -> T:
    """Zeros in the shape of `compute()`, which is traced but not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))
