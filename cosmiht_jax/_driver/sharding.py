"""Let the compiler place the work, whichever kind of mesh the inputs are on."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from .._support.meshes import explicit_mesh, with_automatic_axes
from ..operators._base import Operator

T = TypeVar("T")


def with_automatic_sharding(compiled: Callable[..., T], request: Any) -> Callable[..., T]:
    """Return `compiled`, made to shard the rows of its results like those of the request's y."""
    return compiled if explicit_mesh(request) is None else partial(_on_explicit_mesh, compiled)


def sharded_like_columns(compute: Callable[[Operator], T], A: Operator) -> T:
    """`compute(A)`, in which each axis of length N is sharded as the columns of A are."""
    if explicit_mesh(A) is None:
        return compute(A)
    matrices = (leaf for leaf in jax.tree.leaves(A) if leaf.shape == A.shape)
    axis = next((jax.typeof(matrix).sharding.spec[1] for matrix in matrices), None)

    def spec(leaf: Any) -> PartitionSpec:
        last = max((i for i, size in enumerate(leaf.shape) if size == A.shape[1]), default=-1)
        return PartitionSpec(*(axis if i == last else None for i in range(leaf.ndim)))

    plain = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), A)
    specs = jax.tree.map(spec, jax.eval_shape(compute, plain))
    return jax.jit(partial(with_automatic_axes, compute, specs))(A)


@partial(jax.jit, static_argnums=(0, 1))
def _on_explicit_mesh(compiled: Any, plan: Any, request: Any, *more: Any) -> Any:
    y = request.problem.y
    rows = jax.typeof(y).sharding.spec[:1] if y.ndim == 2 else ()
    return with_automatic_axes(partial(compiled, plan), PartitionSpec(*rows), request, *more)
