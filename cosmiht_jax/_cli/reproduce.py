"""`cosmiht reproduce`."""

import argparse
import contextlib
import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .. import FLIHT, IHT, MIHT, AdaptiveCoSMIHT, CoSMIHT
from .._support.modes import enable_x64
from .figures import new_figure, save_figure

SUMMARY = "Draw the five figures of the paper, and the effect of the power iterations."
SIGMAS = (0.0, 1e-3)


class Settings(NamedTuple):
    n: int
    m: int
    k: int
    ms: range
    ks: range
    curve_k: int
    power_iterations: tuple[int, ...]
    trials: int


PAPER = Settings(1000, 256, 80, range(150, 451, 20), range(2, 201, 10), 82, (1, 10, 50, 500), 200)
# A quarter of the size. Compiling takes most of its time, so it has few sizes, and shares one.
QUICK = Settings(250, 64, 20, range(64, 113, 48), range(8, 21, 12), 16, (10, 100), 20)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="a small grid at N=250")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="for figures and tables, from which a run resumes "
        "(default: reproduction, or reproduction/quick)",
    )


def run(options: argparse.Namespace) -> int:
    new_figure(1, 1)  # a missing extra is reported before the work
    folder = options.output or Path("reproduction", "quick" if options.quick else "")
    folder.mkdir(parents=True, exist_ok=True)
    # A small solve keeps one core busy, so each core is made a device, unless JAX has started.
    with contextlib.suppress(RuntimeError):
        if not options.quick and "device_count" not in os.environ.get("XLA_FLAGS", ""):
            jax.config.update("jax_num_cpu_devices", min(os.cpu_count() or 1, 10))
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or its threads fight the devices
    with enable_x64(True):
        _reproduce(QUICK if options.quick else PAPER, jax.random.key(options.seed), folder)
    return 0


def _reproduce(settings: Settings, key: jax.Array, folder: Path) -> None:
    from .. import experiments  # here, so that the other commands start sooner

    n, m, k = settings.n, settings.m, settings.curve_k
    solvers = {type(s).__name__: s for s in (CoSMIHT(), MIHT(), IHT(), FLIHT(), AdaptiveCoSMIHT())}
    sweep = partial(experiments.sweep, n=n, sigma=SIGMAS, trials=settings.trials, key=key)

    def draw(name: str, title: str, plot: Any) -> None:
        figure = new_figure(10, 3.6)
        for ax, sigma in zip(figure.subplots(1, 2, sharey=True), SIGMAS, strict=True):
            plot(ax=ax, sigma=sigma).set_title(f"{title}, N={n}, σ={sigma:g}")
        save_figure(figure, folder / f"{name}.png")
        print(folder / f"{name}.png")

    def errors(chosen: dict[str, Any], ax: Any, sigma: float) -> Any:
        instance = experiments.gaussian_problem(key, m, n, k, sigma)
        curves = {name: experiments.error_curve(instance, k, s) for name, s in chosen.items()}
        return experiments.plot_errors(curves, ax)

    for axis, title, sizes in (
        ("m", f"K={settings.k}", {"m": settings.ms, "k": settings.k}),
        ("k", f"M={m}", {"m": m, "k": settings.ks}),
    ):
        table = sweep(solvers, **sizes, path=folder / f"sweep_{axis}.csv")
        for name, column in (("recovery", "recovery"), ("iterations", "mean_iterations")):
            draw(f"{name}_vs_{axis}", title, partial(experiments.plot_sweep, table, axis, column))
    draw("error_vs_iteration", f"M={m}, K={k}", partial(errors, solvers))

    tunings = {f"r={r}": CoSMIHT(power_iterations=r) for r in settings.power_iterations}
    table = sweep(tunings, m=m, k=k, path=folder / "sweep_r.csv")
    draw("power_iterations", f"CoSMIHT, M={m}, K={k}", partial(errors, tunings))
    columns = ("solver", "sigma", "recovery", "mean_iterations")
    for name, sigma, recovery, iterations in zip(*(table[c] for c in columns), strict=True):
        print(f"{name:>6}, σ={sigma:<5g}: {recovery:4.0%} recovered, {iterations:.0f} iterations")
