"""The scalars of a pytree as one array for each kind.

Each array that a loop carries or a branch returns costs kernels to compile, however small it is.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def packer(like: T) -> tuple[Callable[[T], Any], Callable[[Any], T]]:
    """Return `pack` and `unpack`, for trees with the shapes and types of `like`."""
    leaves, layout = jax.tree.flatten(like)
    types = [jnp.result_type(leaf) for leaf in leaves]
    groups: dict[Any, list[int]] = {}
    for place, (leaf, dtype) in enumerate(zip(leaves, types, strict=True)):
        if not jnp.shape(leaf) and not _is_key(dtype):
            groups.setdefault(jnp.dtype("int32") if dtype.kind == "b" else dtype, []).append(place)
    groups = {dtype: places for dtype, places in groups.items() if len(places) > 1}
    # Reverse mode in JAX 0.7 fails on a `cond` that stores a typed key, so a key travels as bits.
    keys = {i: jax.random.key_impl(leaves[i]) for i, dtype in enumerate(types) if _is_key(dtype)}

    def pack(tree: T) -> Any:
        rest = dict(enumerate(layout.flatten_up_to(tree)))
        rest |= {i: jax.random.key_data(rest[i]) for i in keys}
        rows = [[jnp.asarray(rest.pop(i), dtype) for i in groups[dtype]] for dtype in groups]
        return [jnp.stack(row) for row in rows], rest

    def unpack(packed: Any) -> T:
        found = packed[1] | {i: jax.random.wrap_key_data(packed[1][i], impl=keys[i]) for i in keys}
        for row, places in zip(packed[0], groups.values(), strict=True):
            found |= {i: value.astype(types[i]) for i, value in zip(places, row, strict=True)}
        return layout.unflatten([found[i] for i in range(len(types))])

    return pack, unpack


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)
