"""The options of `solve`, drawn at random together, against the same problem reduced by hand.

The reference is the plain call in float64, on the rows scaled by their weights and with the kept
columns projected out. Where it recovers x, our call in float32 must too, or say that it did not
converge; for a default, that is counted too. An x that the manual calls a least-squares fit must
be one.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.experimental.sparse
import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.random import Generator
from survey import Flat
from timing import hardware, header, row

import cosmiht_jax as cj

FITS = ("default", "AMP", "VAMP", "SBL", "Stepwise", "OMP", "HTP", "SubspacePursuit")
"""With a k, these end in least squares."""
SOLVERS = (*FITS, "default", "default", "OMP", "CoSMIHT", "MIHT", "FLIHT", "NIHT", "CoSaMP")
NEED_NO_K = ("default", "VAMP", "SBL", "Stepwise")
SHAPES = {"dense": (60, 150), "sparse": (60, 150), "operator": (60, 150), "large": (130, 2048)}
WEIGHTS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "equal": lambda rng, m: np.full(m, 10 ** rng.uniform(-4, 4)),
    "spread": lambda rng, m: 10 ** rng.uniform(-2, 2, m),
    "heavy": lambda rng, m: np.where(rng.permutation(m) < m // 6, 10 ** rng.uniform(1, 4), 1),
    "zero": lambda rng, m: 1.0 * (rng.permutation(m) >= m // 5),
}
K, SIGNALS, KEPT = 4, 3, 2


class Setting(NamedTuple):
    """What a compiled program depends on."""

    solver: str
    has_k: bool
    form: str
    is_complex: bool
    weights: str
    keep: bool
    structure: str
    batch: bool
    mode: str

    @staticmethod
    def draw(rng: Generator, solver: str | None = None) -> "Setting":
        def one_of(*choices: Any) -> Any:
            return choices[rng.integers(len(choices))]

        solver, structure = (
            solver or one_of(*SOLVERS),
            one_of("", "", "NonNegative", "Groups", "Joint"),
        )
        mode = one_of("eager", "jit", *["vmap"] * (structure != "Joint"))
        batch = structure == "Joint" or mode == "vmap" or one_of(False, True)
        weights = one_of("none", "shared", "shared", *["own", "own"] * batch)
        has_k = solver not in NEED_NO_K or one_of(False, True, True)
        form, is_complex = one_of(*SHAPES), one_of(False, False, True)
        return Setting(
            solver, has_k, form, is_complex, weights, one_of(False, True), structure, batch, mode
        )

    def options(self) -> dict[str, Any]:
        n = SHAPES[self.form][1]
        arguments = [np.arange(n) // 2] * (self.structure == "Groups")
        structure = getattr(cj, self.structure)(*arguments) if self.structure else None
        solver = None if self.solver == "default" else getattr(cj, self.solver)()
        return {"k": K if self.has_k else None, "solver": solver, "structure": structure}


def draw(rng: Generator, setting: Setting) -> tuple[np.ndarray, ...]:
    """Return A, the signals as rows, and a row of weights for each. The kept columns are first."""
    (m, n), count = SHAPES[setting.form], SIGNALS if setting.batch else 1

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape) + (
            1j * rng.standard_normal(shape) if setting.is_complex else 0
        )

    gains = 10 ** rng.uniform(0, rng.choice([0, 4]), n)
    offset = rng.choice([0, 10 ** rng.uniform(0, 4 if setting.keep else 2)])
    A = (normal(m, n) + offset) / (m * (1 + setting.is_complex)) ** 0.5 * gains
    X, width = np.zeros((count, n), A.dtype), 2 if setting.structure == "Groups" else 1
    for x in X:
        if setting.structure != "Joint" or not X.any():
            units = 1 + rng.choice(n // 2 - 1, K, replace=False)
            support = (2 * units[:, None] + np.arange(width)).ravel()
        values = normal(len(support))
        values += np.sign(values)
        x[support] = (abs(values) if setting.structure == "NonNegative" else values) / gains[
            support
        ]
    if setting.keep:
        A[:, 0] = m**-0.5
        X[:, :KEPT] = 3 * normal(count, KEPT).real / [1, gains[1]]
    make = WEIGHTS[rng.choice(list(WEIGHTS))]
    W = np.array([make(rng, m) for _ in X] if setting.weights == "own" else [make(rng, m)] * count)
    A = A.astype(np.complex64 if setting.is_complex else np.float32).astype(A.dtype)
    return A, X, np.ones_like(W) if setting.weights == "none" else W


def caller(setting: Setting) -> Callable[..., cj.Result]:
    """Return our call, on A, the rows of y and the rows of weights."""
    options = setting.options() | {"keep": np.arange(KEPT) if setting.keep else None}

    def solve(A: Any, y: Any, w: Any) -> cj.Result:
        return cj.solve(A, y, weights=w, **options)

    if setting.mode == "vmap":
        solve = jax.vmap(solve, (None, 0, 0 if setting.weights == "own" else None))
    solve = solve if setting.mode == "eager" else jax.jit(solve)

    def call(A: np.ndarray, Y: np.ndarray, W: np.ndarray) -> cj.Result:
        if setting.form == "sparse":
            A = jax.experimental.sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(A))
        elif setting.form != "dense":
            A = Flat(A)
        w = {"none": None, "shared": W[0], "own": W}[setting.weights]
        return solve(
            A, np.where(W > 0, Y, np.nan) if setting.batch else np.where(W > 0, Y, np.nan)[0], w
        )

    return call


def reduced(setting: Setting, A: np.ndarray, Y: np.ndarray, w: np.ndarray) -> tuple[Any, Any]:
    root = np.sqrt(w / w.mean())
    A, Y = root[:, None] * A, root * Y
    if setting.keep:
        basis = np.linalg.qr(A[:, :KEPT])[0]
        A, Y = A - basis @ (basis.conj().T @ A), Y - Y @ basis.conj() @ basis.T
        A[:, :KEPT] = 0
    return A, Y


def by_hand(setting: Setting, A: np.ndarray, Y: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return the plain call's x, without its kept entries. W has a row for each row of Y."""
    options, shape = setting.options(), (*Y.shape[:-1], A.shape[1])
    if Y.ndim == 2 and setting.weights == "own":  # each channel has a matrix of its own
        parts = [reduced(setting, A, y, w) for y, w in zip(Y, W, strict=True)]
        sizes = np.sqrt(W.mean(axis=1) / W.mean())
        A = scipy.linalg.block_diag(*(c * B for c, (B, _) in zip(sizes, parts, strict=True)))
        Y = np.concatenate([c * y for c, (_, y) in zip(sizes, parts, strict=True)])
        options["structure"] = cj.Groups(np.tile(np.arange(shape[-1]), len(W)))
    else:
        A, Y = reduced(setting, A, Y, np.atleast_2d(W)[0])
    with jax.enable_x64(True):
        # Of a large operator the solvers know less than of its matrix, so it stays one.
        found = cj.solve(Flat(A) if setting.form == "large" else A, Y, **options).x
    return np.asarray(found).reshape(shape)


def check(rng: Generator, setting: Setting, call: Callable[..., cj.Result]) -> list[str]:
    """Return a verdict for each signal of one draw."""
    A, X, W = draw(rng, setting)
    Y, result = X @ A.T, call(A, X @ A.T, W)
    found, converged = np.atleast_2d(result.x), np.atleast_1d(result.converged)
    verdicts, free = [], np.arange(A.shape[1]) >= KEPT * setting.keep
    for i, (x, y, w) in enumerate(zip(X, Y, W, strict=True)):
        B, b = np.sqrt(w)[:, None] * A, np.sqrt(w) * y
        units = np.linalg.norm(A - A.mean(0), axis=0) * free

        def recovers(z: np.ndarray, x: np.ndarray = x, units: np.ndarray = units) -> bool:
            return np.linalg.norm((z - x) * units) < 0.02 * np.linalg.norm(x * units)

        used = (found[i] != 0) | ~free
        scaled = B[:, used] / np.linalg.norm(B[:, used], axis=0)
        if setting.structure == "NonNegative":  # x is real
            scaled, b = np.r_[scaled.real, scaled.imag], np.r_[b.real, b.imag]
        least = np.linalg.norm(b - scaled @ np.linalg.lstsq(scaled, b)[0])
        excess = np.linalg.norm(np.sqrt(w) * (y - A @ found[i])) - 1.001 * least
        rounding = 1e-5 * np.linalg.norm(abs(B) @ abs(found[i]))
        if not converged[i] and setting.solver != "default":
            verdicts.append("not converged")
        elif converged[i] and setting.has_k and setting.solver in FITS and excess > rounding:
            verdicts.append("no fit")
        elif converged[i] and recovers(found[i]):
            verdicts.append("recovered")
        else:
            is_joint = setting.structure == "Joint"
            reference = by_hand(setting, A, *((Y, W) if is_joint else (y, w)))
            lost = not recovers(reference[i] if is_joint else reference)
            verdicts.append(
                "lost by both" if lost else "wrong" if converged[i] else "not converged"
            )
    return verdicts


def run(seed: int, number: int, draws: int, solver: str | None = None) -> tuple[Setting, Counter]:
    """Draw one setting, and count the verdicts of so many problems on it."""
    rng = np.random.default_rng([seed, number])
    setting = Setting.draw(rng, solver)
    call = caller(setting)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "k=.* (rank|nonzeros)")
        return setting, Counter(v for _ in range(draws) for v in check(rng, setting, call))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", type=int, default=40)
    parser.add_argument("--draws", type=int, default=12, help="for each setting")
    parser.add_argument("--seed", type=int, default=202)
    parser.add_argument("--solver", choices=set(SOLVERS), help="(default: any)")
    options, total, defaults = parser.parse_args(), Counter(), Counter()
    print(hardware())
    header("number", *Setting._fields, "verdicts")
    for number in range(options.settings):
        setting, verdicts = run(options.seed, number, options.draws, options.solver)
        row(number, *setting, dict(verdicts))
        total += verdicts
        defaults += verdicts if setting.solver == "default" else Counter()
        jax.clear_caches()
    failed = total["wrong"] + total["no fit"]
    judged = total.total() - total["lost by both"]
    print(f"\n{dict(total)}: {failed / judged:.2%} failed")
    judged = max(defaults.total() - defaults["lost by both"], 1)
    print(f"the defaults, {dict(defaults)}: {defaults['not converged'] / judged:.1%} not converged")
