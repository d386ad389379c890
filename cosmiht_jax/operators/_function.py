"""Operators from linear JAX functions."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .._support.checks import as_key
from .._support.modes import in_usual_modes
from .._support.numerics import all_finite, epsilon, norm
from .._support.programs import opened
from .._support.pytrees import is_traced
from ._base import Operator, as_shape, by_parts, working_dtype


class Function(Operator):
    """A traced function. The arrays that it closed over are leaves, so JAX can transform them."""

    _leaves = ("constants",)

    def __init__(self, traced: Any) -> None:
        self.program, self.constants = opened(traced), [jnp.asarray(c) for c in traced.consts]
        self.dtype = traced.in_avals[0].dtype
        self.real_to_complex = self.dtype.kind != "c" and traced.out_avals[0].dtype.kind == "c"
        self.shape = (traced.out_avals[0].size, traced.in_avals[0].size)

    def _call(self, x: Array) -> Array:
        return self.program(self.constants, x.astype(self.dtype))[0]

    def _transpose(self, r: Array) -> Array:
        # A pullback, since linear_transpose rejects linear functions with custom rules or scans.
        with jax.default_matmul_precision("highest"):  # such a rule is only traced now
            image, pullback = jax.vjp(self._call, jnp.zeros(self.shape[1], self.dtype))
            return pullback(r.astype(image.dtype).conj())[0].conj()

    def _extend(self, apply: Callable[[Array], Array], x: Array) -> Array:
        if self.dtype.kind == "c":
            return apply(x).astype(jnp.result_type(x, complex))
        return by_parts(apply, x).astype(x.dtype)

    def matvec(self, x: Array) -> Array:
        if self.real_to_complex:  # as a complex matrix, it acts on both parts
            image = self._call(x.real)
            image = image + 1j * self._call(x.imag) if jnp.iscomplexobj(x) else image
            return image.astype(working_dtype(x, jnp.complex64))
        return self._extend(self._call, x)

    def rmatvec(self, r: Array) -> Array:
        if self.real_to_complex:  # the pullback gives the real part of Aᴴr
            r = r.astype(working_dtype(r, jnp.complex64))
            return lax.complex(self._transpose(r), self._transpose(-1j * r)).astype(r.dtype)
        return self._extend(self._transpose, r)

    def takes_real(self) -> bool:
        return self.real_to_complex

    def is_sound(self, key: Array | None = None) -> Array:
        u, v = jax.random.normal(as_key(key), (2, self.shape[1]), self.dtype)
        weight = -1.5 + 0.5j if self.dtype.kind == "c" else -1.5
        fu, fv, mixed = jax.vmap(self._call)(jnp.stack([u, v, 2 * u + weight * v]))
        # Half of single precision, since the function may round to it inside.
        slack = math.sqrt(epsilon(jnp.float32)) * (norm(fu) + norm(fv))
        return all_finite(mixed) & (norm(mixed - 2 * fu - weight * fv) <= slack)


@in_usual_modes
def from_function(
    f: Callable[[Array], Array], n: int | tuple[int, ...], *, dtype: DTypeLike | None = None
) -> Operator:
    """The operator of a linear JAX function `f`. Its adjoint is derived.

    Args:
        f: a function of one array. Arrays that it closes over can be vmapped and differentiated.
        n: the length of its input, or the shape. Input and output are flattened in C order.
        dtype: the type that `f` takes. By default JAX's float, or complex if `f` returns complex.
            If `f` refuses complex input, as `rfft` does, `solve` looks for a real x.

    Each call traces `f` anew, so build the operator once and reuse it.

    >>> running_sum = cj.operators.from_function(jnp.cumsum, 3)
    >>> (running_sum.H @ jnp.ones(3)).tolist()
    [3.0, 2.0, 1.0]
    """
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}. Pass its product method.")
    shape = as_shape(n)
    traced = _trace(f, shape, jnp.result_type(float if dtype is None else dtype, float))
    if traced.out_avals[0].dtype.kind == "c" and traced.in_avals[0].dtype.kind != "c":
        with contextlib.suppress(TypeError):  # such as rfft, which takes nothing else
            traced = _trace(f, shape, working_dtype(traced.in_avals[0].dtype, jnp.complex64))
    operator = Function(traced)
    # Under a transformation the answer is not known yet, and `solve` reports it as a status.
    with jax.ensure_compile_time_eval():
        linear = operator.is_sound()
        if not is_traced(linear) and not linear:
            raise ValueError(
                "f is not linear, or not finite: f(a·u + b·v) differs from a·f(u) + b·f(v). Move "
                "any offset into y, and remove abs, clipping, real parts and the like."
            )
    try:
        jax.eval_shape(operator.rmatvec, jax.ShapeDtypeStruct(operator.shape[:1], operator.dtype))
    except (ValueError, NotImplementedError) as error:
        raise TypeError(
            "JAX cannot derive the adjoint of f. Write it without while_loop or callbacks."
        ) from error
    return operator


def _trace(f: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any) -> Any:
    try:
        with jax.default_matmul_precision("highest"):
            flat = jax.make_jaxpr(lambda x: jnp.ravel(f(x.reshape(shape))))
            return flat(jax.ShapeDtypeStruct((math.prod(shape),), dtype))
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise TypeError(
            f"JAX cannot trace f on a {dtype} array of shape {shape}: {cause} Check n and dtype, "
            "and write f with jax.numpy, not NumPy or SciPy; or pass the matrix itself."
        ) from error
