"""The default call against SPAMS and scikit-learn. Each ratio is the peer's time over ours.

python benchmarks/speed.py [exact] [hard] [--seed N]
"""

import argparse
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import problems
from sklearn.linear_model import orthogonal_mp
from timing import hardware, header, import_spams, medians, row

import cosmiht_jax as cj

spams = import_spams()

SIZES = [(256, 1000, 52, 1), (256, 1000, 52, 1024), (2000, 8000, 400, 1), (2000, 8000, 400, 32)]
HARD_SIZES = [(256, 1000, 82, 1), (256, 1000, 82, 1024)]


def score(x: Any, X: np.ndarray) -> str:
    x = x.toarray().T if hasattr(x, "toarray") else np.asarray(x).reshape(X.shape)
    errors = np.linalg.norm(x - X, axis=1) / np.linalg.norm(X, axis=1)
    return f"{np.mean(errors < 1e-3):.0%}"


def compare(m: int, n: int, k: int, count: int, dtype: type, variant: str, seed: int) -> None:
    rng = np.random.default_rng(seed)
    A, X = problems.matrix("gaussian", rng, m, n), problems.signals(rng, count, n, k)
    A, Y = np.asfortranarray(A, dtype), np.asfortranarray(A @ X.T, dtype)
    our_A, our_y = jax.device_put((A.copy("C"), Y.T if count > 1 else Y[:, 0]))
    # SPAMS stops early at random in single precision unless eps and lambda1 are given.
    spams_omp = partial(spams.omp, Y, A, L=k, eps=0.0, lambda1=0.0, numThreads=-1)
    calls = {
        "ours": lambda: cj.solve(our_A, our_y, k).x,
        "SPAMS": spams_omp,
        "scikit-learn": lambda: orthogonal_mp(A, Y, n_nonzero_coefs=k, precompute=count > 1).T,
    }
    if variant == "hard":
        calls["error bound"] = partial(spams_omp, L=m, eps=1e-8)
    if variant == "exact":
        prepared = cj.prepare(our_A)
        calls["prepared"] = lambda: cj.solve(prepared, our_y, k).x

    scores: dict[str, str] = {}
    times = medians(calls, seen=lambda name, x: scores.update({name: score(x, X)}))
    cells = [f"{1e3 * times['ours']:.4g} ms ({scores['ours']})"]
    for name in list(calls)[1:]:
        ratio = times["SPAMS"] / times[name] if name == "prepared" else times[name] / times["ours"]
        cells.append(f"{ratio:.3g} ({scores[name]})")
    row(f"{m}×{n}, {k}, {count}", np.dtype(dtype).name, *cells)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
    extra = {"exact": ["SPAMS, ours prepared"], "hard": ["SPAMS, error bound"]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", help=", ".join(extra))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--seed", type=int, default=7)
    options = parser.parse_args()
    if unknown := set(options.variants) - set(extra):
        parser.error(f"unknown {', '.join(unknown)}; choose from {', '.join(extra)}")
    print(hardware())
    for variant in options.variants or extra:
        header("M×N, K, signals", "dtype", "ours", "SPAMS", "scikit-learn", *extra[variant])
        for size in HARD_SIZES if variant == "hard" else SIZES:
            for dtype in (np.dtype(name).type for name in options.dtypes):
                with jax.enable_x64(dtype is np.float64):
                    compare(*size, dtype, variant, options.seed)
