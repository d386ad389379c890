"""`cosmiht demo`."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import Lasso, PlugAndPlay, Real, TotalVariation, solve
from .._support.checks import import_extra
from ..operators import Fourier, Subsample, Wavelet
from .figures import check_picture, new_figure, save_figure

SUMMARY = "Recover an ECG and a photograph from few measurements, beside L1 and total variation."
_SIDE, _SHARE, _ECG_ROWS = 256, 0.2, 256
_PENALTIES = np.geomspace(1e-2, 1e-6, 9)
"""Against the largest entry of Aᴴy. Without noise, smaller ones change little."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), metavar="PICTURE")


def run(options: argparse.Namespace) -> int:
    check_picture(options.output)
    data, rng = import_extra("pywt.data", "wavelets"), np.random.default_rng(0)
    print("SNR in dB. A tuned peer has the best of its penalties, picked with the truth in hand.")

    ecg = data.ecg().astype(float)
    W = np.asarray(Wavelet(len(ecg), "db4", 5) @ np.eye(len(ecg)))
    signs = rng.choice([-1.0, 1.0], (_ECG_ROWS, len(ecg)))
    A, y = signs @ W.T, signs @ ecg
    path = [W.T @ x for x in _path(A, y, Lasso, _PENALTIES)]
    traces = _captioned("ECG", A, ecg, {"tuned L1": path, "cj.solve(A, y)": [W.T @ solve(A, y).x]})

    photograph = data.camera().reshape(_SIDE, 2, _SIDE, 2).mean(axis=(1, 3)).ravel()
    A, shape = Subsample(_frequencies(rng), _SIDE**2) @ Fourier((_SIDE, _SIDE)), (_SIDE, _SIDE)
    y = A @ photograph
    path = _path(A, y, partial(TotalVariation, shape), _PENALTIES[2::2])
    ours = solve(A, y, solver=PlugAndPlay(shape), structure=Real()).x
    found = {"tuned total variation": path, "cj.PlugAndPlay": [ours]}
    pictures = _captioned("Photograph", A, photograph, found)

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


def _path(A: Any, y: Any, solver: Any, penalties: np.ndarray) -> list[Any]:
    """The answers down the penalties. The peer, too, knows that x is real."""
    path: list[Any] = [np.zeros(A.shape[1], np.float32)]
    for penalty in float(np.abs(A.T @ y.conj()).max()) * penalties:
        options: Any = {"x0": path[-1], "max_iterations": 300, "structure": Real()}
        path.append(solve(A, y, solver=solver(float(penalty)), **options).x)
    return path[1:]


def _captioned(title: str, A: Any, truth: np.ndarray, found: dict[str, Any]) -> dict[str, Any]:
    """Each method's best estimate, under its caption."""

    def snr(x: Any) -> float:
        return -20 * np.log10(np.linalg.norm(x - truth) / np.linalg.norm(truth))

    best = {name: np.asarray(max(answers, key=snr)) for name, answers in found.items()}
    captioned = {f"{name}: {snr(x):.1f} dB": x for name, x in best.items()}
    print(f"{title}, M={A.shape[0]}, N={A.shape[1]}.", "; ".join(captioned), flush=True)
    return captioned
