"""Many small problems on one dictionary, in float32. Each ratio is SPAMS' time over ours."""

from functools import partial
from typing import Any

import field
import jax
import numpy as np
import problems
import pywt.data
import spams
from timing import hardware, header, in_new_process, medians, peak_gib, row, seconds

import cosmiht_jax as cj


def compare(name: str, A: np.ndarray, Y: np.ndarray, k: int, solver: Any = None) -> None:
    A, Y = A.astype(np.float32), Y.astype(np.float32)
    ours, theirs = jax.device_put((A, Y)), (np.asfortranarray(Y.T), np.asfortranarray(A))
    bound = getattr(solver, "max_residual", None) or 0.0
    product = jax.jit(lambda A, Y: Y @ A)
    calls = {
        "ours": partial(cj.solve, *ours, k, solver=solver),
        # SPAMS stops early at random in single precision unless eps and lambda1 are given.
        "SPAMS": partial(spams.omp, *theirs, L=k, eps=bound**2, lambda1=0.0),
        "product": partial(product, *ours),
    }
    found: dict[str, Any] = {}
    times = medians(calls, 5, found.__setitem__)
    answers = (np.asarray(found["ours"].x), found["SPAMS"].toarray().T)
    misfits = (f"{np.linalg.norm(Y - x @ A.T) / np.linalg.norm(Y):.2g}" for x in answers)
    steps = float(np.mean(found["ours"].iterations))
    # OMP needs one product a step, and the default two. One more starts each run.
    products = 1 + steps * (1 if solver else 2)
    row(
        name,
        f"{1e3 * times['ours']:.0f} ms",
        f"{times['SPAMS'] / times['ours']:.2g}",
        " / ".join(misfits),
        f"{steps:.1f}",
        f"{times['ours'] / (products * times['product']):.1f}",
    )


def memory(copies: int) -> tuple[float, float, float]:
    A, Y = field.patch_coding(pywt.data.camera())
    A, Y = jax.device_put((A.astype(np.float32), np.tile(Y.astype(np.float32), (copies, 1))))
    call = jax.jit(partial(cj.solve, k=8, solver=cj.OMP())).lower(A, Y).compile()
    seconds(partial(call, A, Y))
    used = call.memory_analysis()
    return used.output_size_in_bytes / 2**20, used.temp_size_in_bytes / 2**20, peak_gib()


if __name__ == "__main__":
    print(hardware())
    header("work", "ours", "ratio", "residual, ours / SPAMS'", "steps", "over bare products")
    A, Y = field.patch_coding(pywt.data.camera())
    compare("16,129 patches, k=8, `OMP()`", A, Y, 8, cj.OMP())
    for bound in (40.0, 160.0):
        compare(f"k ≤ 16, `OMP({bound})`", A, Y, 16, cj.OMP(bound))
    compare("k=8, the default", A, Y, 8)
    rng = np.random.default_rng(0)
    A, X = problems.matrix("gaussian", rng), problems.signals(rng, 1024, 1000, 52)
    compare("1,024 signals at 256×1000, K=52, the default", A, X @ A.T, 52)
    compare("the same at 30 dB", A, problems.noisy(rng, X @ A.T, 30), 52)

    header("patches", "outputs", "scratch", "peak of the process")
    for copies in (1, 10):
        outputs, scratch, peak = in_new_process(memory, copies)
        row(f"{16_129 * copies:,}", f"{outputs:.0f} MiB", f"{scratch:.0f} MiB", f"{peak:.2f} GiB")
