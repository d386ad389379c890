"""Let the compiler place the work, whichever kind of mesh the inputs are on."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from ..operators._base import Operator
from ..operators._stored import Dense

T = TypeVar("T")


def with_automatic_sharding(compiled: Callable[..., T], plan: Any, request: Any, *more: Any) -> T:
    """Call `compiled(plan, request, *more)`.

    On explicit mesh axes, which `jax.make_mesh` gives by default, each gather and contraction
    would have to name its output's sharding. The axes are made automatic for the call instead.
    """
    if (mesh := _explicit_mesh(request)) is None:
        return compiled(plan, request, *more)
    return _on_explicit_mesh(compiled, plan, mesh, request, *more)


def sharded_like_columns(compute: Callable[[Operator], T], A: Operator) -> T:
    """`compute(A)`, in which each axis of length N is sharded as the columns of A are."""
    if (mesh := _explicit_mesh(A)) is None:
        return compute(A)
    axis = jax.typeof(A.matrix).sharding.spec[1] if isinstance(A, Dense) else None

    def spec(leaf: Any) -> PartitionSpec:
        last = max((i for i, size in enumerate(leaf.shape) if size == A.shape[1]), default=-1)
        return PartitionSpec(*(axis if i == last else None for i in range(leaf.ndim)))

    plain = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), A)
    specs = jax.tree.map(spec, jax.eval_shape(compute, plain))

    @jax.jit
    def automatic(A: Operator) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(compute, out_sharding=specs)(A)

    return automatic(A)


def _explicit_mesh(tree: object) -> Any:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_explicit_mesh(compiled: Any, plan: Any, mesh: Any, request: Any, *more: Any) -> Any:
    y = request.problem.y
    rows = jax.typeof(y).sharding.spec[:1] if y.ndim == 2 else ()
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            partial(compiled, plan), out_sharding=PartitionSpec(*rows)
        )
        return automatic(request, *more)
