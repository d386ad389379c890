"""The default call against SPAMS and scikit-learn. Each ratio is the peer's time over ours.

python benchmarks/speed.py [headline] [prepared] [noisy] [hard]
"""

import sys
import warnings

import jax
import numpy as np
import problems
import spams
from sklearn.linear_model import orthogonal_mp
from timing import hardware, header, medians, row

import cosmiht_jax as cj

SIZES = [(256, 1000, 52, 1), (256, 1000, 52, 1024), (2000, 8000, 400, 1), (2000, 8000, 400, 32)]


def compare(m: int, n: int, k: int, count: int, dtype: type, variant: str) -> None:
    rng = np.random.default_rng(0)
    A, X = problems.matrix("gaussian", rng, m, n), problems.signals(rng, count, n, k)
    Y = problems.noisy(rng, X @ A.T, 40) if variant == "noisy" else X @ A.T
    A, Y = np.asfortranarray(A, dtype), np.asfortranarray(Y.T, dtype)
    ours_A, ours_y = jax.device_put((A.copy("C"), Y.T if count > 1 else Y[:, 0]))
    ours_A = cj.prepare(ours_A) if variant == "prepared" else ours_A
    # SPAMS stops early at random in single precision unless eps and lambda1 are given.
    calls = {
        "ours": lambda: cj.solve(ours_A, ours_y, k).x,
        "SPAMS": lambda: spams.omp(Y, A, L=k, eps=0.0, lambda1=0.0, numThreads=-1),
        "scikit-learn": lambda: orthogonal_mp(A, Y, n_nonzero_coefs=k, precompute=count > 1).T,
    }
    if variant == "hard":
        calls["SPAMS, error bound"] = lambda: spams.omp(
            Y, A, L=m, eps=1e-8, lambda1=0.0, numThreads=-1
        )

    answers = {}
    times = medians(
        {
            name: lambda n=name, c=call: answers.update({n: c()}) or answers[n]
            for name, call in calls.items()
        }
    )

    def recovered(name: str) -> str:
        x = answers[name]
        x = x.toarray().T if hasattr(x, "toarray") else np.asarray(x).reshape(X.shape)
        errors = np.linalg.norm(x - X, axis=1) / np.linalg.norm(X, axis=1)
        if variant == "noisy":
            return f"{np.mean(-20 * np.log10(errors)):.1f} dB"
        return f"{np.mean(errors < 1e-3):.0%}"

    ours = f"{1e3 * times['ours']:.3g} ms ({recovered('ours')})"
    peers = [f"{times[n] / times['ours']:.3g} ({recovered(n)})" for n in list(calls)[1:]]
    row(f"{m}×{n}, {k}, {count}", np.dtype(dtype).name, ours, *peers)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
    print(hardware())
    for variant in sys.argv[1:] or ["headline", "prepared", "noisy", "hard"]:
        hard = variant == "hard"
        header(
            f"{variant}: M×N, K, signals",
            "dtype",
            "ours",
            "SPAMS",
            "scikit-learn",
            *["SPAMS, error bound"] * hard,
        )
        for size in [(256, 1000, 82, 1), (256, 1000, 82, 1024)] if hard else SIZES:
            for dtype in (np.float32, np.float64):
                with jax.enable_x64(dtype is np.float64):
                    compare(*size, dtype, variant)
