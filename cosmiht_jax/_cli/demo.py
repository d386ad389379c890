"""`cosmiht demo`."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import FLIHT, IHT, MIHT, AdaptiveCoSMIHT, CoSMIHT, Status, solve
from .._support.checks import import_extra
from ..operators import DCT, Operator, Wavelet
from .figures import check_picture, new_figure, save_figure

SUMMARY = "Compress an ECG and a photograph with a random matrix, and recover them."
_SIDE = 32


class Task(NamedTuple):
    title: str
    signals: np.ndarray
    """One signal, or one in each row."""
    transform: Operator
    m: int
    k: int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), metavar="PICTURE")


def run(options: argparse.Namespace) -> int:
    check_picture(options.output)
    data = import_extra("pywt.data", "wavelets")
    ecg = data.ecg().astype(np.float32)
    photograph = data.camera().reshape(256, 2, 256, 2).mean(axis=(1, 3), dtype=np.float32)
    patches = _swap(photograph, (-1, _SIDE, 256 // _SIDE, _SIDE)).reshape(-1, _SIDE**2)
    found_ecg = _recover(Task("ECG, db4 wavelets", ecg, Wavelet(len(ecg), "db4"), 384, 96))
    found = _recover(Task("Photograph, DCT of 64 patches", patches, DCT((_SIDE, _SIDE)), 400, 80))
    found = _swap(found, (-1, 256 // _SIDE, _SIDE, _SIDE)).reshape(photograph.shape)

    figure = new_figure(10, 2.9)
    trace, *pictures = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    trace.plot(ecg, color="0.7", linewidth=3, label="original")
    trace.plot(found_ecg, linewidth=1, label="recovered")
    trace.set(title="ECG from 38% as many measurements", yticks=[])
    trace.legend(loc="upper left")
    for ax, image, title in zip(
        pictures, (photograph, found), ("original", "from 39%"), strict=True
    ):
        ax.imshow(image, cmap="gray", vmin=0, vmax=255)
        ax.set(title=title, xticks=[], yticks=[])
    save_figure(figure, options.output)
    print(f"Saved {options.output}")
    return 0


def _swap(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From an image to its patches, or back."""
    return array.reshape(shape).swapaxes(1, 2)


def _recover(task: Task) -> np.ndarray:
    """Print a row for each solver, and return what the default recovers."""
    n = task.signals.shape[-1]
    sensing = jax.random.normal(jax.random.key(0), (task.m, n)) / task.m**0.5
    A, y = (task.transform @ sensing.T).T, jnp.asarray(task.signals) @ sensing.T
    print(f"{task.title}: M={task.m}, N={n}, k={task.k}")
    print(f"  {'solver':<16}{'SNR dB':>8}{'iterations':>12}{'ms':>9}  status")
    estimates = []
    for solver in (AdaptiveCoSMIHT(), CoSMIHT(), MIHT(), IHT(), FLIHT()):
        jax.block_until_ready(solve(A, y, task.k, solver=solver))  # compiles
        start = time.perf_counter()
        result = jax.block_until_ready(solve(A, y, task.k, solver=solver))
        milliseconds = 1e3 * (time.perf_counter() - start)
        estimates.append(np.asarray(task.transform.H @ result.x.T).T)
        error = np.linalg.norm(estimates[-1] - task.signals) / np.linalg.norm(task.signals)
        codes, counts = np.unique(np.asarray(result.status), return_counts=True)
        status = ", ".join(
            f"{count} " * (y.ndim > 1) + Status(code).name
            for code, count in zip(codes, counts, strict=True)
        )
        numbers = (
            f"{-20 * np.log10(error):8.1f}{np.mean(result.iterations):12.0f}{milliseconds:9.1f}"
        )
        print(f"  {type(solver).__name__:<16}{numbers}  {status}", flush=True)
    print()
    return estimates[0]
