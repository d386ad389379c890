"""Monte-Carlo experiments: the paper's problems and measures, sweeps, and plots."""

from ._instances import (
    ErrorCurve,
    Instance,
    error_curve,
    gaussian_problem,
    recovered,
    relative_error,
)
from ._plots import donoho_tanner, plot_errors, plot_phase_diagram, plot_sweep
from ._sweep import mean_error_curves, sweep
from ._table import load

__all__ = [
    "ErrorCurve",
    "Instance",
    "donoho_tanner",
    "error_curve",
    "gaussian_problem",
    "load",
    "mean_error_curves",
    "plot_errors",
    "plot_phase_diagram",
    "plot_sweep",
    "recovered",
    "relative_error",
    "sweep",
]
