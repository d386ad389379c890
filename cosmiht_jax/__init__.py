"""Sparse recovery in JAX: given y = Ax + e, `solve(A, y, k)` finds the k-sparse x."""

import importlib as _importlib
import typing as _typing

from . import likelihoods, operators
from ._core.bounds import Bounds
from ._core.problem import Problem
from ._core.result import History, Posterior, Result, Sources, Status
from ._core.schedule import Schedule
from ._core.solver import Solver
from ._core.structure import Groups, Joint, NonNegative, Real
from ._driver.off_grid import solve_off_grid
from ._driver.prepare import prepare
from ._driver.selection import Selection, select_k
from ._driver.solve import solve
from ._linalg.prepared import Prepared
from ._linalg.spectrum import power_method
from ._linalg.threshold import hard_threshold
from ._solvers.convex import BasisPursuit, Lasso
from ._solvers.cosmiht import CoSMIHT
from ._solvers.defaults.amp import AMP
from ._solvers.defaults.cascade import Cascade
from ._solvers.defaults.defaults import AdaptiveCoSMIHT, EmpiricalBayes
from ._solvers.defaults.sbl import SBL
from ._solvers.defaults.stepwise import Stepwise
from ._solvers.defaults.vamp import VAMP
from ._solvers.heavy_ball import HBHT, HBHTP
from ._solvers.niht import NIHT
from ._solvers.omp import OMP
from ._solvers.pictures.plug_and_play import PlugAndPlay
from ._solvers.pictures.variation import TotalVariation
from ._solvers.pursuit import HTP, CoSaMP, SubspacePursuit
from ._solvers.thresholding import FLIHT, IHT, MIHT

__version__ = "0.2.0"

__all__ = [
    "AMP",
    "FLIHT",
    "HBHT",
    "HBHTP",
    "HTP",
    "IHT",
    "MIHT",
    "NIHT",
    "OMP",
    "SBL",
    "VAMP",
    "AdaptiveCoSMIHT",
    "BasisPursuit",
    "Bounds",
    "Cascade",
    "CoSMIHT",
    "CoSaMP",
    "EmpiricalBayes",
    "Groups",
    "History",
    "Joint",
    "Lasso",
    "NonNegative",
    "PlugAndPlay",
    "Posterior",
    "Prepared",
    "Problem",
    "Real",
    "Result",
    "Schedule",
    "Selection",
    "Solver",
    "Sources",
    "Status",
    "Stepwise",
    "SubspacePursuit",
    "TotalVariation",
    "experiments",
    "hard_threshold",
    "learn",
    "likelihoods",
    "operators",
    "power_method",
    "prepare",
    "select_k",
    "solve",
    "solve_off_grid",
    "theory",
]

if _typing.TYPE_CHECKING:
    from . import experiments, learn, theory
else:

    def __getattr__(name: str) -> object:
        # Imported on first use, so that a plain solve does not wait for optax or SciPy.
        if name in ("experiments", "learn", "sklearn", "theory"):
            return _importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
