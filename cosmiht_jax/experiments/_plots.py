"""Plots of error curves and sweeps. Each draws on `ax`, or on a new figure, and returns it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

from .._support.checks import import_extra
from ._instances import ErrorCurve

_LABELS = {
    "m": "measurements M",
    "n": "length N",
    "k": "nonzeros K",
    "sigma": "noise σ",
    "recovery": "share recovered",
    "mean_iterations": "mean iterations",
    "mean_error": "mean error against x̂",
}


def plot_errors(curves: Mapping[str, ErrorCurve], ax: Any = None) -> Any:
    """Error against iteration, with a circle at lock-in and a tick at each retuning."""
    ax = _axes(ax)
    for name, (error, lock_in, retunings) in curves.items():
        (line,) = ax.semilogy(np.arange(1, len(error) + 1), error, label=name)
        ax.plot(retunings, error[retunings - 1], "|", color=line.get_color(), markersize=10)
        if 0 < lock_in < len(error):
            ax.plot(lock_in, error[lock_in - 1], "o", color=line.get_color(), fillstyle="none")
    ax.plot([], [], "ko", fillstyle="none", label="lock-in")
    ax.plot([], [], "k|", label="retuning")
    ax.set(xlabel="iteration", ylabel="error against x̂")
    ax.set_ylim(top=min(ax.get_ylim()[1], 100))  # or a run that diverges takes up the plot
    ax.legend(fontsize="small")
    return ax


def plot_sweep(table: Any, x: str, y: str = "recovery", ax: Any = None, **where: Any) -> Any:
    """Column `y` against column `x` for each solver. Keywords such as `sigma=0` pick the rows."""
    rows = _rows(table, where, varying=("solver", x))
    ax = _axes(ax)
    for name in dict.fromkeys(rows["solver"]):
        own = np.flatnonzero(rows["solver"] == name)
        own = own[np.argsort(rows[x][own])]
        (line,) = ax.plot(rows[x][own], rows[y][own], ".-", label=name)
        if y == "recovery":
            band = (rows["recovery_low"][own], rows["recovery_high"][own])
            ax.fill_between(rows[x][own], *band, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y))
    ax.legend(fontsize="small")
    return ax


def plot_phase_diagram(table: Any, ax: Any = None, **where: Any) -> Any:
    """One solver's recovery over δ = M/N and ρ = K/M, under the Donoho-Tanner curve of L1."""
    rows = _rows(table, where, varying=("m", "k"))
    ax, (ms, ks) = _axes(ax), (np.unique(rows["m"]), np.unique(rows["k"]))
    n = rows["n"][0]
    for m, sides in zip(ms, np.lib.stride_tricks.sliding_window_view(_edges(ms), 2), strict=True):
        own, column = rows["m"] == m, np.full((len(ks), 1), np.nan)
        column[np.searchsorted(ks, rows["k"][own]), 0] = rows["recovery"][own]
        ax.pcolormesh(sides / n, _edges(ks) / m, column, vmin=0, vmax=1)
    delta = np.linspace(0.01, 1, 100)
    ax.plot(delta, donoho_tanner(delta), color="tab:red", label="Donoho-Tanner (L1)")
    ax.figure.colorbar(ax.collections[-1], ax=ax, label=_LABELS["recovery"])
    ax.set(xlabel="δ = M/N", ylabel="ρ = K/M", xlim=(0, 1), ylim=(0, 1), title=rows["solver"][0])
    ax.legend(fontsize="small")
    return ax


def donoho_tanner(delta: ArrayLike) -> np.ndarray:
    """The largest K/M at which L1 recovers a signed signal, for large Gaussian A and M/N = δ.

    >>> float(cj.experiments.donoho_tanner(0.5).round(3))
    0.386
    """
    delta = np.asarray(delta, float)
    if not np.all((delta > 0) & (delta <= 1)):
        raise ValueError("delta is M/N. Give values in (0, 1].")
    # The curve is known in terms of the soft threshold z that attains it.
    z = np.linspace(8, 0, 8001)
    density, tail = norm.pdf(z), norm.sf(z)
    deltas = 2 * density / (z + 2 * (density - z * tail))
    return np.asarray(np.interp(delta, deltas, 1 - z * tail / density))


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _rows(table: Any, where: dict[str, Any], varying: tuple[str, ...]) -> dict[str, np.ndarray]:
    rows = {name: np.asarray(table[name]) for name in table}
    for name, value in where.items():
        if name not in rows or not np.any(kept := rows[name] == value):
            raise ValueError(f"No row has {name}={value!r}. Choose a value that the sweep covers.")
        rows = {column: values[kept] for column, values in rows.items()}
    for name in ("solver", "m", "n", "k", "sigma"):
        if name not in varying and len(values := sorted(set(rows[name].tolist()))) > 1:
            raise ValueError(f"The table has several {name}. Pick one, as {name}={values[0]!r}.")
    return rows


def _edges(centres: np.ndarray) -> np.ndarray:
    gaps = np.diff(centres) if len(centres) > 1 else 0.2 * centres
    return np.concatenate(
        [centres[:1] - gaps[0] / 2, centres + np.append(gaps, gaps[-1])[: len(centres)] / 2]
    )
