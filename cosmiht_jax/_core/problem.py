"""The problem as a solver sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.export
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .._linalg.inverse import pseudo_solve, unit_equations
from .._linalg.least_squares import Columns, along_rows, least_squares
from .._linalg.prepared import Prepared
from .._linalg.scaling import column_norms
from .._support.checks import as_key
from .._support.indexing import put
from .._support.modes import in_usual_modes
from .._support.numerics import divide, real_dtype, reciprocal_scale, sqrt, with_derivative_of
from .._support.pytrees import pytree, static
from ..operators._algebra import RealParts
from ..operators._base import Operator
from ..operators._reduced import Reduced
from ..operators._stored import as_operator, natural_dtype, with_precision
from .active_set import bounded_least_squares
from .arguments import check_k, check_structure, check_y, raise_if_not_finite
from .bounds import Bounds
from .likelihood import Likelihood
from .structure import Joint, NonNegative, Real, Structure

T = TypeVar("T")


def column_mask(x: Array) -> Array:
    """Which columns x uses, in any of its channels."""
    return x != 0 if x.ndim == 1 else jnp.any(x != 0, axis=0)


@pytree
class Problem:
    """One signal's y = Ax + e, for a solver's `init` and `step`. `Problem.of` builds it.

    Attributes:
        A: the matrix, as an operator.
        y: the measurements: (M,), or (B, M) under `Joint`.
        k: the most nonzeros allowed, as a Python integer. It is `k_max` where the caller's k is
            traced, and N where there is none. `threshold` always keeps the caller's k.
    """

    A: Operator
    y: Array
    k: int = static()
    structure: Structure
    budget: Array | int
    """The caller's k, which may be traced."""
    has_k: bool = static(default=True)
    noise: Array | None = None
    """The standard deviation of an entry of y, where the caller knows it."""
    measured: Array | None = None
    """The rows less the directions in which weights and kept columns make A and y zero."""
    weight: Array | None = None
    """The mean of the weights, by which they lengthen a squared column; 0 if none is left."""
    key: Array | None = None
    """The caller's key, which draws every probe of A."""
    likelihood: Likelihood | None = None
    weights: Array | None = None
    kept: Array | None = None
    """With a likelihood, A stays as it was given, beside the weights and the kept columns."""
    smoothed: bool = static(default=False)
    """Whether the derivative of `threshold` sees entries enter and leave the support."""

    @staticmethod
    @in_usual_modes
    def of(A: Any, y: Any, k: int | None, *, structure: Structure | None = None) -> "Problem":
        """The checked problem of one signal, for a scan of your own. The arguments are `solve`'s.

        >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
        >>> problem, solver = cj.Problem.of(A, y, 7), cj.CoSMIHT()
        >>> first = solver.init(problem, jnp.zeros(150), jax.random.key(0))
        >>> last, _ = jax.lax.scan(lambda s, _: (solver.step(problem, s), None), first, length=200)
        >>> bool(jnp.allclose(last.x, x, atol=1e-4))
        True
        """
        problem = make_problem(A, y, k, structure)
        if problem.is_batch:
            raise ValueError(
                f"A Problem is one signal, and y has shape {problem.y.shape}. "
                "Use jax.vmap over the rows, or pass structure=cj.Joint()."
            )
        raise_if_not_finite(A=problem.A, y=problem.y)
        return problem

    @property
    def is_batch(self) -> bool:
        return self.y.ndim == 2 and not isinstance(self.structure, Joint)

    @property
    def signals(self) -> int:
        """How many share the work on A. A batch of symbolic size counts as a large one."""
        size = self.y.shape[0] if self.is_batch else 1
        return 1024 if jax.export.is_symbolic_dim(size) else size

    @property
    def original(self) -> "Problem":
        """The problem in the caller's units."""
        return self

    @property
    def channels(self) -> int:
        """The rows of a joint y, or 1."""
        return self.y.size // self.A.shape[0]

    @property
    def rows(self) -> Any:
        """The measurements of a channel that carry noise."""
        return self.A.shape[0] if self.measured is None else self.measured

    @property
    def count(self) -> Any:
        """Those of all channels."""
        return self.rows * self.channels

    def batch_axes(self) -> "Problem":
        """Return the `in_axes` that map a batch over its signals."""
        shared, own = jax.tree.map(lambda _: None, self), {"y": 0, "noise": 0, "weights": 0}
        if isinstance(self.A, Reduced) and self.A.own:
            shared.A.view = 0
            own |= {"measured": 0, "weight": 0}
        return dataclasses.replace(shared, **own)

    def for_each(self, function: Callable[..., T], *rows: Any) -> T:
        """`function(problem, *rows)`, mapped over the signals if this is a batch."""
        if not self.is_batch:
            return function(self, *rows)
        axes = [each.batch_axes() if hasattr(each, "batch_axes") else 0 for each in (self, *rows)]
        return jax.vmap(function, tuple(axes))(self, *rows)

    @in_usual_modes
    def forward(self, x: Array) -> Array:
        """Ax."""
        return checkpoint_name(along_rows(self.A.matvec, x).astype(self.y.dtype), "product")

    @in_usual_modes
    def adjoint(self, r: Array) -> Array:
        """Aᴴr."""
        return checkpoint_name(along_rows(self.A.rmatvec, r).astype(self.y.dtype), "product")

    def residual(self, x: Array) -> Array:
        """y − Ax, or with a likelihood, the derivative of its weighted logarithm in Ax."""
        if self.likelihood is None or self.weights is None:
            return self.y - self.forward(x)
        return self.likelihood.weighted_residual(self.y, self.weights, self.forward(x), self.noise)

    def gradient(self, x: Array) -> Array:
        """−Aᴴ(y − Ax), the gradient of ½‖y − Ax‖², or of the negative log-likelihood."""
        return -self.adjoint(self.residual(x))

    @in_usual_modes
    def threshold(self, z: Array, near: Array | None = None) -> Array:
        """H_K(z), under the caller's structure. The last iterate as `near` makes it faster."""
        if self.kept is not None:
            always = put(jnp.zeros(len(z), bool), self.kept, True)
            others = dataclasses.replace(self, kept=None).threshold(jnp.where(always, 0, z))
            return jnp.where(always, z, others)
        kept = self.structure.select(z, self.budget, near)
        return self.with_moving_support(self.structure.project_on_support(z, kept), z, kept)

    def with_moving_support(self, x: Array, z: Array, support: Array) -> Array:
        """Return x, with the derivative of selecting its `support` from z if `smoothed`."""
        if not self.smoothed:
            return x
        values = lax.stop_gradient(jnp.where(support, x, self.structure.project(z)))
        return with_derivative_of(x + values * self.structure.soft_mask(z, support), x)

    @in_usual_modes
    def least_squares(self, support: Array, size: int | None = None) -> Array:
        """The best fit of y by the columns in the mask `support`, of at most `size` (k) units.

        Under `NonNegative`, columns whose coefficient comes out negative are dropped. Under
        `Bounds` it is the best fit within them.
        """
        if self.likelihood is not None:
            raise TypeError("least_squares would ignore the likelihood. Use problem.gradient.")
        if isinstance(self.structure, Bounds):
            return bounded_least_squares(self, support, size)
        width, (A, y) = self.width(size), lax.stop_gradient((self.A, self.y))
        columns, units = Columns.of(A, support, width).copied_if_few(y.dtype), None
        if columns.block is None:
            units = columns.gather(divide(1, column_norms(A, y.dtype, self.key)))
        scale, nonnegative = (
            reciprocal_scale(jnp.max(jnp.abs(y))),
            isinstance(self.structure, NonNegative),
        )
        fit = least_squares(columns, y * scale, scale=units, nonnegative=nonnegative)
        x = columns.scatter(fit.coefficients / scale)
        support = column_mask(x) if nonnegative else support
        return with_least_squares_derivative(self, x, support, 0.0, width)

    @in_usual_modes
    def select(self, z: Array, multiple: int = 1) -> Array:
        """A mask of the columns in the `multiple`·k units where z is largest."""
        return self.structure.select(z, multiple * self.budget)

    def feasible_support(self, x: Array) -> Array:
        """Under `Bounds`, that of x, or if it cannot hold an answer, the nearest that can."""
        bounds: Any = self.structure
        holds = bounds.reaches_total(x != 0, x) & (jnp.sum(x != 0) <= self.budget)
        return jnp.where(holds, x != 0, self.select(x) if self.has_k else True)

    def within_bounds(self, x: Array) -> Array:
        """Under `Bounds`, the best fit on x's support, or with no k, the nearest feasible x."""
        if not isinstance(self.structure, Bounds):
            return x
        if not self.has_k:
            return self.structure.project_on_support(x, self.feasible_support(x))
        fit = self.least_squares(self.feasible_support(x))
        return with_derivative_of(x, fit) if self.smoothed else fit

    def width(self, size: int | None = None) -> int:
        """The most columns that `size` (k) units can cover."""
        return self.structure.width(size or self.k, self.A.shape[1])

    def zeros(self) -> Array:
        return jnp.zeros((*self.y.shape[:-1], self.A.shape[1]), self.y.dtype)

    def real(self, value: ArrayLike) -> Array:
        """A setting in the precision of the data, whatever its own."""
        return jnp.asarray(value).astype(real_dtype(self.y.dtype))

    def step_size(self, mu: ArrayLike) -> Array:
        """A step size is meant for unit columns, so it is divided by the mean weight."""
        mu = self.real(mu)
        return mu if self.weight is None else divide(mu, lax.stop_gradient(self.weight), mu)


def make_problem(
    A: Any, y: Any, k: Any, structure: Any, k_max: Any = None, key: Any = None
) -> Problem:
    """Check all that needs no pass over the data. y may be a batch."""
    operator, structure = as_operator(A).source, check_structure(structure)
    m, n = operator.shape
    y = check_y(y, m, n, isinstance(structure, Joint))
    bound, budget = check_k(k, k_max, structure.units(n))

    dtype = natural_dtype(operator, y)
    operator, y = with_precision(operator, dtype), y if y.dtype == dtype else y.astype(dtype)
    if dtype.kind == "c" and (isinstance(structure, Real) or operator.takes_real()):
        operator, y = RealParts(operator), jnp.concatenate([y.real, y.imag], axis=-1)
    elif isinstance(A, Prepared) and A.work.scale.dtype == real_dtype(dtype):
        operator = Prepared(operator, A.work)
    key = None if key is None else as_key(key)
    return Problem(operator, y, bound, structure, budget, k is not None, key=key)


def _identity(problem: Problem, x: Array, support: Array, penalty: Any, width: int | None) -> Array:
    return x


with_least_squares_derivative = jax.custom_jvp(_identity, nondiff_argnums=(4,))
"""Return x, with the derivative of the minimiser of ½‖y − A_S x‖² + penalty·‖x‖₁.

`width` bounds the size of the support; with `None` no column is copied.
"""


@with_least_squares_derivative.defjvp
@in_usual_modes
def _differentiate(width: int | None, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # x solves F = A_Sᴴ(y − A_S x) − penalty·sign(x) = 0, so A_SᴴA_S dx is dF at fixed x.
    problem, x, support, penalty = primals
    x = with_least_squares_derivative(problem, x, support, penalty, width)

    if width is None:
        columns = Columns(problem.A, jnp.arange(len(support)), support, None)
    else:
        columns = Columns.of(problem.A, support, width).copied_if_few(x.dtype)
    equations = unit_equations(columns, x)
    # F and (A_SᴴA_S)⁻¹ go with the square of A's units, so each product takes half of the scaling.
    root = sqrt(jnp.max(equations.scale))

    def condition(problem: Problem, penalty: Array) -> Array:
        correlation = problem.adjoint(root * problem.residual(x))
        return correlation - root * penalty * jnp.sign(lax.stop_gradient(x))

    change = jax.jvp(condition, (problem, penalty), (tangents[0], tangents[3]))[1]
    change = columns.gather(change) * divide(equations.scale, root)
    return x, columns.scatter(pseudo_solve(equations, change) * equations.scale)
