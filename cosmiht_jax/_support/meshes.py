"""Explicit mesh axes, on which each gather and contraction must name its output's sharding."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def explicit_mesh(tree: object) -> Any:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_automatic_axes(compute: Callable[..., T], specs: Any, *arguments: Any) -> T:
    """Under `jit`: `compute(*arguments)`, which the compiler places. `specs` shard the result."""
    if (mesh := explicit_mesh(arguments)) is None:
        return compute(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        placed: Any = jax.sharding.auto_axes(compute, out_sharding=specs)
        return placed(*arguments)
