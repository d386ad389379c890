"""Many small problems on one dictionary, in float32. Each ratio is the peer's time over ours."""

import argparse
from functools import partial
from typing import Any

import field
import jax
import layers
import numpy as np
import problems
import pywt.data
from timing import hardware, header, import_spams, in_new_process, medians, peak_gib, row, seconds

import cosmiht_jax as cj

spams = import_spams()

COLUMNS = ("work", "ours", "the peer's time over ours", "residual or SNR, ours / peer's")


def compare(
    name: str, A: Any, Y: Any, k: int | None, solver: Any = None, peer: Any = None, **options: Any
) -> None:
    """The peer is SPAMS' OMP, unless a call is given."""
    A, Y, seen = A.astype(np.float32), Y.astype(np.float32), options.get("weights", 1)
    ours, theirs = jax.device_put((A, Y)), (np.asfortranarray(Y.T), np.asfortranarray(A))
    bound, truth = getattr(solver, "max_residual", None) or 0.0, options.pop("truth", None)
    most = k or np.count_nonzero(truth[0])
    # SPAMS stops early at random in single precision unless eps and lambda1 are given.
    if "weights" in options:
        peer = partial(spams.ompMask, *theirs, np.asfortranarray(seen.T), L=k, eps=0.0, lambda1=0.0)
    calls = {
        "ours": partial(cj.solve, *ours, k, solver=solver, **jax.device_put(options)),
        "peer": peer or partial(spams.omp, *theirs, L=most, eps=bound**2, lambda1=0.0),
    }
    found: dict[str, Any] = {}
    times = medians(calls, 3, found.__setitem__)
    other = found["peer"].toarray().T if hasattr(found["peer"], "toarray") else found["peer"]
    answers = (np.asarray(found["ours"].x), np.asarray(other))
    misfits = (np.linalg.norm((Y - x @ A.T) * seen) / np.linalg.norm(Y * seen) for x in answers)
    scores = [f"{misfit:.3g}" for misfit in misfits]
    if truth is not None:
        scores = [f"{np.mean(list(map(field.snr, x, truth))):.1f} dB" for x in answers]
    row(
        name,
        f"{1e3 * times['ours']:.0f} ms",
        f"{times['peer'] / times['ours']:.2g}",
        " / ".join(scores),
    )


def greedy() -> None:
    header(*COLUMNS)
    rng, (A, Y) = np.random.default_rng(0), field.patch_coding(pywt.data.camera())
    compare("16,129 patches, k=8", A, Y, 8, cj.OMP())
    for bound in (40.0, 160.0):
        compare(f"k ≤ 16, `OMP({bound})`", A, Y, 16, cj.OMP(bound))
    compare("k=8, 40% of each missing", A, Y, 8, cj.OMP(), weights=rng.random(Y.shape) > 0.4)
    A, X = problems.matrix("gaussian", rng), problems.signals(rng, 1024, 1000, 52)
    compare("1,024 signals at 256×1000, K=52", A, X @ A.T, 52, cj.OMP())
    _activations("128 activations", 128, cj.OMP())


def default() -> None:
    header(*COLUMNS)
    rng = np.random.default_rng(0)
    compare("16,129 patches, k=8", *field.patch_coding(pywt.data.camera()), 8)
    A, X = problems.matrix("gaussian", rng), problems.signals(rng, 1024, 1000, 52)
    compare("1,024 signals at 256×1000, K=52", A, X @ A.T, 52)
    compare("the same at 30 dB", A, problems.noisy(rng, X @ A.T, 30), 52)
    A, X = problems.matrix("correlated", rng), X[:32]
    A /= np.linalg.norm(A, axis=0)  # as SPAMS needs
    for name, k in (("32 of them, correlated columns", 52), ("the same with no k", None)):
        compare(name, A, problems.noisy(np.random.default_rng(1), X @ A.T, 30), k, truth=X)
    _activations("16 activations", 16, None)


def _activations(name: str, count: int, solver: Any) -> None:
    A, Y = layers.activations(np.random.default_rng(0), count)
    peer = partial(jax.jit(layers.omp, static_argnums=2), *jax.device_put((A, Y)), 32)
    compare(name, A, Y, 32, solver, peer, structure=cj.NonNegative())


def _memory(copies: int) -> tuple[float, float, float]:
    A, Y = field.patch_coding(pywt.data.camera())
    A, Y = jax.device_put((A.astype(np.float32), np.tile(Y.astype(np.float32), (copies, 1))))
    call = jax.jit(partial(cj.solve, k=8, solver=cj.OMP())).lower(A, Y).compile()
    seconds(partial(call, A, Y))
    used = call.memory_analysis()
    return used.output_size_in_bytes / 2**20, used.temp_size_in_bytes / 2**20, peak_gib()


def memory() -> None:
    header("patches", "outputs", "scratch", "peak of the process")
    for copies in (1, 10):
        outputs, scratch, peak = in_new_process(_memory, copies)
        row(f"{16_129 * copies:,}", f"{outputs:.0f} MiB", f"{scratch:.0f} MiB", f"{peak:.2f} GiB")
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((768, 8192), (50_000, 768)))
    call = jax.jit(lambda A, Y: cj.solve(A, Y, 32, solver=cj.OMP()).nonzeros(32))
    used = call.lower(*shapes).compile().memory_analysis()
    sizes = (used.output_size_in_bytes, used.temp_size_in_bytes)
    row("`nonzeros(32)` of 50,000 at 768×8192", *(f"{s / 2**20:.0f} MiB" for s in sizes), "")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (greedy, default, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    print(hardware())
    for name in parser.parse_args().parts or parts:
        parts[name]()
