"""Let the compiler place the work, whichever kind of mesh the inputs are on."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from ._inputs import Request

T = TypeVar("T")


def with_automatic_sharding(
    compiled: Callable[..., T], plan: Any, request: Request, *more: Any
) -> T:
    """Call `compiled(plan, request, *more)`.

    On explicit mesh axes, which `jax.make_mesh` gives by default, each gather and contraction
    would have to name its output's sharding. The axes are made automatic for the call instead.
    """
    meshes = [
        jax.typeof(leaf).sharding.mesh
        for leaf in jax.tree.leaves(request)
        if isinstance(leaf, jax.Array)
    ]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if not explicit:
        return compiled(plan, request, *more)
    return _on_explicit_mesh(compiled, plan, explicit[0], request, *more)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_explicit_mesh(compiled: Any, plan: Any, mesh: Any, request: Request, *more: Any) -> Any:
    y = request.problem.y
    rows = jax.typeof(y).sharding.spec[:1] if y.ndim == 2 else ()
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            partial(compiled, plan), out_sharding=PartitionSpec(*rows)
        )
        return automatic(request, *more)
