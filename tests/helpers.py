"""Problems and checks that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import cosmiht_jax as cj

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"

SOLVERS = {
    type(solver).__name__: solver
    for solver in (
        cj.AdaptiveCoSMIHT(),
        cj.EmpiricalBayes(),
        cj.AMP(),
        cj.VAMP(),
        cj.SBL(),
        cj.Stepwise(),
        cj.Cascade(cj.IHT(3.0), cj.OMP()),
        cj.CoSMIHT(),
        cj.IHT(),
        cj.MIHT(),
        cj.FLIHT(),
        cj.HBHT(),
        cj.HBHTP(),
        cj.NIHT(),
        cj.HTP(),
        cj.OMP(),
        cj.CoSaMP(),
        cj.SubspacePursuit(),
        cj.Lasso(0.01),
        cj.BasisPursuit(),
    )
}


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def sparse(rng, n, k, dtype=float):
    """Its nonzeros stay clear of zero, so that the support is stable."""
    x, values = np.zeros(n, dtype), normal(rng, k, dtype)
    x[rng.choice(n, k, replace=False)] = values + 0.5 * values / np.abs(values)
    return x


def problem(seed=0, m=60, n=150, k=7, dtype=np.float32, sigma=0.0):
    rng = np.random.default_rng(seed)
    A = normal(rng, (m, n), dtype)
    A /= np.linalg.norm(A, axis=0)
    x = sparse(rng, n, k, dtype)
    return A, x, A @ x + sigma * normal(rng, m, dtype)


def error(found, x):
    found, x = np.asarray(found).astype(complex), np.asarray(x).astype(complex)
    return np.linalg.norm(found - x, axis=-1) / np.linalg.norm(x, axis=-1)


def fit_on(A, y, support):
    support = np.asarray(support)
    x = np.zeros(A.shape[1], np.result_type(A.dtype, y.dtype))
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def inner_programs(equation, platform="cpu"):
    if places := equation.params.get("branches_platforms"):
        chosen = next(i for i, names in enumerate(places) if not names or platform in names)
        return [equation.params["branches"][chosen].jaxpr]
    values = jax.tree.leaves(list(equation.params.values()))
    return [v for v in (getattr(v, "jaxpr", v) for v in values) if hasattr(v, "eqns")]


def equations(jaxpr, platform="cpu"):
    """Every equation that the platform runs of a traced program, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation, platform):
            yield from equations(inner, platform)


def python(*arguments, **environment):
    """Start another interpreter."""
    paths = os.pathsep.join([str(ROOT / "tests"), str(Path(cj.__file__).parents[1])])
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output
