"""Plots of error curves and sweeps. Each draws on `ax`, or on a new figure, and returns it."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import scipy  # whose parts load when they are first used
from numpy.typing import ArrayLike

from .._support.checks import import_extra
from ._instances import ErrorCurve, ErrorQuartiles

_POINT = ("solver", "m", "n", "k", "sigma", "delta", "rho")
_SYMBOLS = {"m": "M", "n": "N", "k": "K", "delta": "δ", "rho": "ρ", "sigma": "σ"}
_LABELS = {
    "m": "measurements M",
    "n": "length N",
    "k": "nonzeros K",
    "sigma": "noise σ",
    "recovery": "share recovered",
    "mean_iterations": "mean iterations",
    "mean_error": "mean error against x̂",
    "median_error": "median error against x̂",
    "seconds": "seconds for a trial",
    "delta": "δ = M/N",
    "rho": "ρ = K/M",
}


def plot_errors(curves: Mapping[str, ErrorCurve | ErrorQuartiles], ax: Any = None) -> Any:
    """Plot the error against the iteration.

    One solve has a circle at lock-in and a tick at each retuning. Many trials have their median,
    in a band between the quartiles.
    """
    ax = _axes(ax)
    for number, (name, curve) in enumerate(curves.items()):
        iterations = np.arange(1, len(curve[0]) + 1)
        colour = ax.semilogy(iterations, curve[0], label=name, **_style(number, False))[
            0
        ].get_color()
        if isinstance(curve, ErrorQuartiles):
            ax.fill_between(iterations, *curve[1:], color=colour, alpha=0.2, linewidth=0)
            continue
        error, lock_in, retunings = curve
        ax.plot(retunings, error[retunings - 1], "|", color=colour, markersize=10)
        if 0 < lock_in < len(error):
            ax.plot(lock_in, error[lock_in - 1], "o", color=colour, fillstyle="none")
    if any(isinstance(curve, ErrorQuartiles) for curve in curves.values()):
        ax.fill_between([], [], color="k", alpha=0.2, linewidth=0, label="quartiles")
    if not all(isinstance(curve, ErrorQuartiles) for curve in curves.values()):
        ax.plot([], [], "ko", fillstyle="none", label="lock-in")
        ax.plot([], [], "k|", label="retuning")
    ax.set(xlabel="iteration", ylabel="error against x̂")
    if ax.get_ylim()[1] > 100:  # or a run that diverges takes up the plot, and widens its margin
        ax.set_ylim(min(ax.dataLim.minposy / 3, 1), 100)
    ax.legend(fontsize="small")
    return ax


def plot_sweep(
    table: Any, x: str, y: str = "recovery", ax: Any = None, *, by: str | None = None, **where: Any
) -> Any:
    """Column `y` against column `x` for each solver. Keywords such as `sigma=0` pick the rows.

    `by` names a column, and gives a panel for each of its values. `ax` and the result then have
    the axes of each.
    """
    if by is not None:
        rows = _rows(table, where, varying=("solver", x, by), needed=(x, y, by))
        values = np.unique(rows[by]).tolist()
        axes = _panels(len(values)) if ax is None else np.ravel(ax)
        if len(axes) != len(values):
            raise ValueError(f"The table has {len(values)} values of {by}. Pass as many axes.")
        for panel, value in zip(axes, values, strict=True):
            plot_sweep(rows, x, y, panel, **{by: value})
            if by not in _SYMBOLS:
                panel.set_title(f"{value}: {panel.get_title()}")
        return axes
    rows = _rows(table, where, varying=("solver", x), needed=(x, y))
    ax = _axes(ax)
    for number, name in enumerate(dict.fromkeys(rows["solver"])):
        own = np.flatnonzero(rows["solver"] == name)
        own = own[np.argsort(rows[x][own])]
        (line,) = ax.plot(rows[x][own], rows[y][own], label=name, **_style(number))
        if y == "recovery":
            band = (rows["recovery_low"][own], rows["recovery_high"][own])
            ax.fill_between(rows[x][own], *band, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y), title=_title(rows))
    if y == "median_error":
        ax.set_yscale("log")
    ax.legend(fontsize="small", handlelength=3)
    return ax


def _style(number: int, marked: bool = True) -> dict[str, Any]:
    """Open markers and gaps let an earlier solver's line show through a later one's."""
    dashes = ["-", (0, (4, 3)), (0, (1, 2)), (0, (6, 2, 1, 2)), (0, (2, 4))]
    marker = "os^DvPX<>*h"[number % 11] if marked else None
    return {"linestyle": dashes[number % 5], "marker": marker, "fillstyle": "none"}


def _title(rows: dict[str, np.ndarray]) -> str:
    """The sizes and the noise that all the rows share."""
    shared = (name for name in _SYMBOLS if name in rows and np.ptp(rows[name]) == 0)
    return ", ".join(f"{_SYMBOLS[name]}={rows[name][0]:g}" for name in shared)


def plot_phase_diagram(table: Any, ax: Any = None, **where: Any) -> Any:
    """Plot each solver's 50% line over δ = M/N and ρ = K/M, with the Donoho-Tanner curve of L1.

    The line comes from a logistic regression on K/M at each M. If the table has one solver, or
    `solver=` picks one, its share recovered is shown in each cell too.
    """
    rows = _rows(table, where, varying=("solver", "m", "k", "delta", "rho"), needed=("recovery",))
    ax, names = _axes(ax), list(dict.fromkeys(rows["solver"]))
    delta = np.linspace(0.01, 1, 100)
    ax.plot(delta, donoho_tanner(delta), "--", color="tab:red", label="Donoho-Tanner (L1)")
    style = {"color": "k"} if len(names) == 1 else {}
    for number, name in enumerate(names):
        ms = np.unique(rows["m"][own := rows["solver"] == name])
        columns = [own & (rows["m"] == m) & (rows["trials"] > 0) for m in ms]
        counts = rows["k"] / rows["m"], rows["recovery"], rows["trials"]
        half = [_half_recovered(*(values[column] for values in counts)) for column in columns]
        ax.plot(ms / rows["n"][0], half, label=f"{name}, 50%", **style, **_style(number))
    ax.set_title(f"{names[0]}: " * (len(names) == 1) + _title(rows))
    if len(names) == 1:
        _draw_cells(ax, rows)
    ax.set(xlabel=_LABELS["delta"], ylabel=_LABELS["rho"], xlim=(0, 1), ylim=(0, 1))
    ax.legend(fontsize="small", loc="upper left")
    return ax


def _draw_cells(ax: Any, rows: dict[str, np.ndarray]) -> None:
    regular = "rho" in rows
    deltas = rows["delta"] if regular else rows["m"] / rows["n"]
    across = np.unique(deltas)
    for i, delta in enumerate(across):
        own = deltas == delta
        rhos = rows["rho"] if regular else rows["k"] / rows["m"][own][0]
        up = np.unique(rhos[own] if regular else rhos)
        column = np.full((len(up), 1), np.nan)
        column[np.searchsorted(up, rhos[own]), 0] = rows["recovery"][own]
        ax.pcolormesh(_edges(across)[i : i + 2], _edges(up), column, vmin=0, vmax=1)
    ax.figure.colorbar(ax.collections[-1], ax=ax, label=_LABELS["recovery"])


def _half_recovered(rho: np.ndarray, share: np.ndarray, trials: np.ndarray) -> float:
    """Fit the ρ at which half are recovered. It is NaN unless the data lie on both sides of it."""
    if not (np.any(share >= 0.5) and np.any(share <= 0.5) and np.ptp(rho)):
        return np.nan

    def loss(line: np.ndarray) -> float:
        logit = line[0] - line[1] * (rho - rho.mean()) / np.ptp(rho)
        # The ridge keeps the slope finite where recovery falls from all to none in one step.
        return trials @ (np.logaddexp(0, logit) - share * logit) + 1e-5 * line[1] ** 2

    level, slope = scipy.optimize.minimize(loss, np.array([0.0, 1.0])).x
    half = rho.mean() + np.ptp(rho) * level / slope if slope > 0 else np.nan
    return half if rho.min() <= half <= rho.max() else np.nan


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
    density, tail = scipy.stats.norm.pdf(z), scipy.stats.norm.sf(z)
    deltas = 2 * density / (z + 2 * (density - z * tail))
    return np.asarray(np.interp(delta, deltas, 1 - z * tail / density))


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _panels(count: int) -> np.ndarray:
    size = {"figsize": (4.2 * count, 3.6), "layout": "constrained"}
    subplots = import_extra("matplotlib.pyplot", "plot").subplots
    return subplots(1, count, sharey=True, squeeze=False, **size)[1][0]


def _rows(
    table: Any, where: dict[str, Any], varying: tuple[str, ...], needed: tuple[str, ...]
) -> dict[str, np.ndarray]:
    rows = {name: np.asarray(table[name]) for name in table}
    if missing := [name for name in needed if name not in rows]:
        raise ValueError(f"The table has no column {missing[0]!r}. Choose from {', '.join(rows)}.")
    for name, value in where.items():
        if name not in rows or not np.any(kept := _equal(name, rows[name], value)):
            raise ValueError(f"No row has {name}={value!r}. Choose a value that the sweep covers.")
        rows = {column: values[kept] for column, values in rows.items()}
    names = [name for name in _POINT if name in rows and name not in varying]
    several = {name for name in names if len(set(rows[name].tolist())) > 1}
    # With n, either of delta and m fixes the other, and so it is for rho and k.
    pairs = [pair for pair in product(("delta", "m"), ("rho", "k")) if {*pair} <= {*rows}]
    for name in ("solver", "n", *min(pairs, key=lambda pair: len(several & {*pair})), "sigma"):
        if name in several:
            first = min(rows[name].tolist())
            raise ValueError(f"The table has several {name}. Pick one, as {name}={first!r}.")
    return rows


def _equal(name: str, column: np.ndarray, value: Any) -> np.ndarray:
    """Compare a column with a value. A ratio from `linspace` may be 0.30000000000000004."""
    return np.isclose(column, value, atol=0) if name in ("delta", "rho") else column == value


def _edges(centres: np.ndarray) -> np.ndarray:
    gaps = np.diff(centres) if len(centres) > 1 else 0.2 * centres
    return np.concatenate(
        [centres[:1] - gaps[0] / 2, centres + np.append(gaps, gaps[-1])[: len(centres)] / 2]
    )
