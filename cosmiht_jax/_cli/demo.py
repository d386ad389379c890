"""`cosmiht demo`."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import Lasso, Real, solve
from .._support.checks import import_extra
from ..operators import Fourier, Subsample, Wavelet
from .figures import check_picture, new_figure, save_figure

SUMMARY = "Recover an ECG and a photograph from few measurements, with no k, beside L1."
_SIDE, _SHARE, _ECG_ROWS = 256, 0.2, 256
_PENALTIES = np.geomspace(1e-2, 1e-6, 9)
"""Against the penalty from which x is zero. Without noise, smaller ones change little."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), metavar="PICTURE")


def run(options: argparse.Namespace) -> int:
    check_picture(options.output)
    data, rng = import_extra("pywt.data", "wavelets"), np.random.default_rng(0)
    print("SNR in dB. L1 has the best of nine penalties, picked with the truth in hand.")

    ecg = data.ecg().astype(float)
    W = np.asarray(Wavelet(len(ecg), "db4", 5) @ np.eye(len(ecg)))
    signs = rng.choice([-1.0, 1.0], (_ECG_ROWS, len(ecg)))
    traces = _recover("ECG", signs @ W.T, signs @ ecg, W.T, ecg)

    photograph = data.camera().reshape(_SIDE, 2, _SIDE, 2).mean(axis=(1, 3)).ravel()
    measure = Subsample(_frequencies(rng), _SIDE**2) @ Fourier((_SIDE, _SIDE))
    synthesis = Wavelet((_SIDE, _SIDE), "db4", 4).H
    pictures = _recover(
        "Photograph", measure @ synthesis, measure @ photograph, synthesis, photograph
    )

    figure = new_figure(9, 5.6)
    axes = figure.subplot_mosaic("ttt;abc", height_ratios=(2, 3))
    axes["t"].plot(ecg, color="0.75", linewidth=4, label="original")
    for (name, trace), colour in zip(traces.items(), ("C1", "C0"), strict=True):
        axes["t"].plot(trace, color=colour, linewidth=0.9, label=name)
    axes["t"].set(title=f"An ECG from {_ECG_ROWS / len(ecg):.0%} as many random sums", yticks=[])
    axes["t"].legend(loc="upper right", bbox_to_anchor=(0.77, 1))
    first = {f"original; {_SHARE:.0%} of its spectrum is seen": photograph}
    for place, (name, picture) in zip("abc", (first | pictures).items(), strict=True):
        axes[place].imshow(picture.reshape(_SIDE, _SIDE), cmap="gray", vmin=0, vmax=255)
        axes[place].set(xticks=[], yticks=[])
        axes[place].set_title(name, fontsize=10)
    save_figure(figure, options.output)
    print(f"Saved {options.output}")
    return 0


def _frequencies(rng: np.random.Generator) -> np.ndarray:
    """Denser near zero, as in MRI."""
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(_SIDE)] * 2)).ravel()
    density = (0.02 + radius) ** -2.5
    return rng.choice(_SIDE**2, int(_SHARE * _SIDE**2), replace=False, p=density / density.sum())


def _recover(title: str, A: Any, y: Any, synthesis: Any, truth: np.ndarray) -> dict[str, Any]:
    """The estimates of L1 and of `solve`, each under its caption. Both know that x is real."""

    def snr(x: jax.Array) -> float:
        return -20 * np.log10(np.linalg.norm(synthesis @ x - truth) / np.linalg.norm(truth))

    most = float(np.abs(A.T @ y.conj()).max())
    path: list[Any] = [np.zeros(len(truth), np.float32)]
    for penalty in most * _PENALTIES:
        solver = Lasso(float(penalty))
        path.append(solve(A, y, solver=solver, x0=path[-1], max_iterations=300, structure=Real()).x)
    found = {"tuned L1": max(path, key=snr), "cj.solve(A, y)": solve(A, y, structure=Real()).x}
    captioned = {f"{name}: {snr(x):.1f} dB": np.asarray(synthesis @ x) for name, x in found.items()}
    print(f"{title}, M={A.shape[0]}, N={A.shape[1]}.", "; ".join(captioned), flush=True)
    return captioned
