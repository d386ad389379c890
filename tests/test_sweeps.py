"""Sweeps of a caller's solvers: shared programs, edited code, trials, ratios and curves."""

import contextlib
import dataclasses
import functools
import itertools
import shutil
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tqdm
from helpers import DATA, output_of, python
from scipy.special import expit

import cosmiht_jax as cj
from cosmiht_jax import experiments
from cosmiht_jax.experiments import load

pytestmark = pytest.mark.usefixtures("x64")
POINT = {"m": 20, "n": 40, "k": 3, "trials": 5, "max_iterations": 30, "progress": False}


def sweep(solver, **changes):
    return pd.DataFrame(experiments.sweep({"own": solver}, **POINT | changes))


def assert_same(a, b):
    a, b = (pd.DataFrame(table).drop(columns="seconds", errors="ignore") for table in (a, b))
    pd.testing.assert_frame_equal(a, b, check_exact=True)


class State(NamedTuple):
    x: jax.Array


def solver_of(rule):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Own(cj.Solver):
        def init(self, problem, x0, key):
            return State(x0)

        def step(self, problem, state):
            return State(rule(problem, state.x - 0.5 * problem.gradient(state.x)))

    return Own()


def subclass_of(base, **methods):
    cls = dataclasses.dataclass(frozen=True)(type("Variant", (base,), methods))
    return jax.tree_util.register_dataclass(cls)()


PLAIN = solver_of(lambda problem, z: problem.threshold(z))


def solved_alone(solver, m, k, trial, sigma=0.0, **options):
    """Give one trial's result from `solve` and its x̂ from NumPy."""
    key = functools.reduce(jax.random.fold_in, (m, 40, k, trial), jax.random.key(0))
    A, x, y = map(np.asarray, experiments.gaussian_problem(key, m, 40, k, sigma))
    x_hat = np.zeros(40)
    x_hat[x != 0] = np.linalg.lstsq(A[:, x != 0], y)[0]
    rule = {"max_iterations": 30, "rtol": 0.0, "atol": 1e-10}
    return cj.solve(A, y, k, solver=solver, **rule, **options), x_hat


def assert_trials_are_solves(solver, table):
    for row in table.itertuples():
        result, x_hat = solved_alone(solver, row.m, row.k, row.trial, row.sigma)
        error = np.linalg.norm(result.x - x_hat) / np.linalg.norm(x_hat)
        assert row.error == pytest.approx(error, rel=1e-6, abs=1e-12)
        assert (row.iterations, row.status) == (result.iterations, result.status)


@contextlib.contextmanager
def compilations():
    found = []

    def note(name, *_, fun_name="", **__):
        found.extend([fun_name] * ("backend_compile" in name and is_open))

    is_open = True
    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    is_open = False


SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("solver", "k_max", "count"),
    [
        (cj.HBHT(), None, 1),
        (solver_of(lambda p, z: p.threshold(z)), 6, 1),
        (solver_of(lambda p, z: p.threshold(z) * (1 - 0.1 / p.k)), None, 2),
        pytest.param(cj.Cascade(PLAIN), None, 2, marks=SLOW),
    ],
)
def test_values_of_k_share_a_program_in_our_solvers_or_under_k_max(solver, k_max, count):
    with compilations() as compiled:
        table = sweep(solver, k=[2, 5], trials=2, per_trial=True, k_max=k_max)
    assert sum("_solve" in name for name in compiled) == count
    assert_trials_are_solves(solver, table[table.k == 2])


def test_rows_of_zeros_change_no_trial_and_are_never_timed():
    table = sweep(cj.IHT(), m=None, k=None, delta=[0.6, 0.7], rho=0.1, trials=2)
    assert np.isnan(table.seconds[0]) and table.seconds[1] > 0
    assert table.total_error[0] == pytest.approx(
        sweep(cj.IHT(), m=24, k=2, trials=2).total_error[0]
    )


def test_a_solver_of_ones_own_gets_no_rows_of_zeros():
    solver = solver_of(lambda p, z: p.threshold(z) / (1 + jnp.mean(p.residual(z) ** 2)))
    grid = {"m": None, "k": None, "delta": [0.3, 0.7], "rho": [0.01, 0.25], "sigma": 0.01}
    table = sweep(solver, **grid, trials=2, per_trial=True, k_max=7)
    assert (table.m[::2].tolist(), table.k[::2].tolist()) == ([12, 12, 28, 28], [1, 3, 1, 7])
    assert_trials_are_solves(solver, table[(table.m == 12) & (table.k == 3)])


def test_another_setting_key_or_count_compiles_nothing():
    def run(beta, sigma, seed, trials):
        point = POINT | {"sigma": sigma, "key": jax.random.key(seed), "trials": trials}
        experiments.sweep([cj.MIHT(beta=beta)], **point)
        experiments.mean_error_curves([cj.MIHT(beta=beta)], **point)
        instance = experiments.gaussian_problem(point["key"], 20, 40, 3, sigma)
        experiments.error_curve(instance, 3, cj.MIHT(beta=beta))
        sweep(PLAIN, key=point["key"], problem=lambda *a: experiments.gaussian_problem(*a))

    run(0.8, 0.0, 0, 2)
    with compilations() as compiled:
        run(0.3, 0.01, 1, 23)
    assert not compiled


def test_a_second_sweep_on_a_path_in_use_is_refused(tmp_path, monkeypatch):
    path, refused = tmp_path / "sweep.csv", []

    def intrude(bar, count):
        with pytest.raises(ValueError, match="Another sweep is writing") as error:
            sweep(PLAIN, path=path)
        refused.append(error)

    monkeypatch.setattr(tqdm.tqdm, "update", intrude)
    assert_same(sweep(PLAIN, path=path), load(path))
    assert refused


CELL = """
import dataclasses, functools, typing, numpy, jax, jax.numpy as jnp, cosmiht_jax as cj
GAIN, OPTIONS, LOG, x = 0.5, {"decay": 1.0}, [], "unrelated"
class State(typing.NamedTuple):
    x: jax.Array
@jax.jit
def shrink(z, by=0.0):
    return z * (1 - by)
bound = jax.jit(functools.partial(jnp.clip, min=-9.0))
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Own(cj.Solver):
    scale = 1.0
    def init(self, problem, x0, key):
        return State(x0)
    def step(self, problem, state):  # a comment
        LOG.append(problem.y.dtype.kind in {"f", "c"})
        z = OPTIONS["decay"] * state.x - GAIN * problem.gradient(state.x)
        return State(problem.threshold(self.scale * (numpy.arange(40) < 39) * bound(shrink(z))))
"""


def run_cell(text, variables=None):
    variables = {"__name__": "__main__"} if variables is None else variables
    exec(compile(text, "<cell>", "exec"), variables)
    return variables


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweeps") / "own.csv"
    with jax.enable_x64(True):
        return path, sweep(run_cell(CELL)["Own"](), path=path)


@pytest.mark.parametrize(
    "edit",
    [
        ("- GAIN", "+ GAIN"),
        ("0.5,", "0.4,"),
        ('"decay": 1.0', '"decay": 0.9'),
        ("1 - by", "2 - by"),
        ("by=0.0", "by=0.1"),
        ("-9.0", "-8.0"),
        ("scale = 1.0", "scale = 0.9"),
        ("State(x0)", "State(x0 + 1)"),
        ("arange(40) < 39", "arange(40) < 38"),
    ],
)
def test_a_stored_table_refuses_an_edited_solver(stored, edit):
    before = stored[0].read_bytes()
    with pytest.raises(ValueError, match=r"'own'.* has changed"):
        sweep(run_cell(CELL.replace(*edit))["Own"](), path=stored[0])
    assert stored[0].read_bytes() == before


def test_a_stored_table_serves_the_same_code_in_another_process(stored):
    cell = "\n\n" + CELL.replace("a comment", "another").replace("unrelated", "changed")
    cell = cell.replace("[],", "[1, 2],")
    assert_same(sweep(run_cell(cell)["Own"](), path=stored[0]), stored[1])
    call = f"cj.experiments.sweep({{'own': Own()}}, path={str(stored[0])!r}, **{POINT})"
    program = f"{cell}\njax.config.update('jax_enable_x64', True)\nprint({call}['seconds'].item())"
    assert float(output_of(python("-c", program)).split()[-1]) == stored[1].seconds[0]


@pytest.mark.parametrize("digest", ["0.4.1+0.2.0 0123456789ab", "Python3.11 0123 4567"])
def test_a_table_from_other_versions_takes_the_solver_on_trust(tmp_path, digest):
    whole = sweep(PLAIN, path=(path := tmp_path / "own.csv"))
    pd.read_csv(path).assign(code_digest=digest).to_csv(path, index=False)
    assert sweep(PLAIN, path=path).seconds[0] == pytest.approx(whole.seconds[0])


def test_an_edited_constant_is_not_served_from_the_cache_of_jit():
    solver = (variables := run_cell(CELL))["Own"]()
    assert sweep(solver).median_error[0] < 0.9
    run_cell("GAIN = 0.0", variables)
    assert sweep(solver).median_error[0] == 1


def interrupted(monkeypatch, calls, **options):
    """Stop a sweep as it reports one more chunk than `calls`, each of which seems to be long."""
    counter = itertools.count()

    def update(bar, count):
        if next(counter) == calls:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tqdm.tqdm, "update", update)
        patch.setattr(time, "monotonic", itertools.count(step=60).__next__)
        sweep(PLAIN, chunk=2, **options)


GRID = {"m": None, "k": None, "delta": 0.5, "rho": [0.1, 1 / 3, 0.4]}


@pytest.fixture(scope="module")
def whole():
    with jax.enable_x64(True):
        return {per_trial: sweep(PLAIN, **GRID, per_trial=per_trial) for per_trial in (False, True)}


def test_the_table_summarises_the_trials(whole):
    table, trials = whole[False], whole[True].groupby("rho").error
    names = ["solver", "m", "n", "k", "sigma", "delta", "rho", "trial", "error", "iterations"]
    assert list(whole[True]) == [*names, "status"]
    assert table.median_error.tolist() == trials.median().tolist()
    np.testing.assert_allclose(table.mean_error, trials.mean())
    assert (table.seconds > 0).all()


@pytest.mark.parametrize("per_trial", [False, True])
def test_an_interrupted_sweep_resumes_to_the_same_result(tmp_path, monkeypatch, whole, per_trial):
    options = GRID | {"path": (path := tmp_path / "sweep.csv"), "per_trial": per_trial}
    interrupted(monkeypatch, 4, **options)
    assert len(load(path)["trial"]) == 7 if per_trial else list(load(path)["trials"]) == [5, 2, 0]
    edited = pd.read_csv(path, dtype=str)[::-1].assign(problem_note=lambda table: table.index)
    edited.to_csv(path, index=False, sep=";")
    before = path.read_bytes()
    changes = {"key": jax.random.key(1), "rho": [0.1, 0.34, 0.4], "per_trial": not per_trial}
    for name, value in (changes | {"trials": 8, "sigma": [0, 1]}).items():
        with pytest.raises(ValueError, match="other settings"):
            sweep(PLAIN, **options | {name: value})
    assert path.read_bytes() == before
    assert_same(sweep(PLAIN, **options), whole[per_trial])
    assert_same(load(path), whole[per_trial])
    assert pd.read_csv(path).problem_note.dropna().tolist() == list(range(len(edited)))


@pytest.mark.parametrize("version", [4, 5])
def test_a_table_of_a_recent_version_opens_whole_and_resumes(tmp_path, version):
    expected = pd.read_csv(path := shutil.copy(DATA / f"sweep_v{version}.csv", tmp_path))
    pd.testing.assert_frame_equal(pd.DataFrame(load(path)), expected.drop(columns="errors_so_far"))
    trials = pd.read_csv(DATA / "sweep_v4_trials.csv").iloc[:, :11]
    pd.testing.assert_frame_equal(pd.DataFrame(load(DATA / "sweep_v4_trials.csv")), trials)
    table = sweep(cj.IHT(), **GRID, path=path)
    np.testing.assert_allclose(table.median_error, trials.groupby("rho").error.median(), rtol=1e-6)


def test_an_older_table_of_ones_own_solver_resumes_and_keeps_the_users_columns(tmp_path):
    whole = sweep(PLAIN, k=[2, 3], path=(path := tmp_path / "old.csv"))
    old = whole.drop(columns=["median_error", "code_digest"]).assign(format_version=1, seconds=7)
    totals = ["trials", "recovered", "converged", "diverged", "capped", "converged_iterations"]
    old.loc[1, [*totals, "total_error"]] = 0
    old.assign(delta="half", rho="low", problem="mine").to_csv(path, index=False)
    for _ in range(2):
        table = sweep(PLAIN, k=[2, 3], path=path)
        assert_same(table, whole.assign(median_error=[np.nan, whole.median_error[1]]))
    theirs = pd.read_csv(path).loc[0, ["seconds (yours)", "delta", "rho", "problem"]]
    assert theirs.tolist() == [7, "half", "low", "mine"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": 0.5}, "either m or delta"),
        ({"k": None}, "either k or rho"),
        ({"k": None, "rho": [0.5, 12]}, r"\(0, 1\]"),
        ({"m": None, "delta": np.nan}, r"\(0, 1\]"),
        ({"k_max": 2}, "exceeds k_max"),
        ({"per_trial": "yes"}, "True or False"),
    ],
)
def test_a_bad_grid(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(PLAIN, **changes)


def test_a_phase_diagram_has_equal_cells_and_finds_a_known_line():
    delta, rho = (v.ravel() for v in np.meshgrid([0.2, 0.4, 0.6], np.linspace(0.1, 0.8, 8)))
    grid = {"m": 1000 * delta, "n": 1000, "k": 1000 * delta * rho, "delta": delta, "rho": rho}
    shares = {
        "smooth": expit(20 * (0.2 + delta / 3 - rho)),
        "step": 1.0 * (rho < 1.5 * delta - 0.05),
    }
    table = pd.concat(
        pd.DataFrame(grid | {"solver": name, "sigma": 0, "trials": 20, "recovery": share})
        for name, share in shares.items()
    )
    _, smooth, step = experiments.plot_phase_diagram(table).lines
    np.testing.assert_allclose(smooth.get_ydata(), 0.2 + smooth.get_xdata() / 3, atol=1e-3)
    np.testing.assert_allclose(step.get_ydata(), [0.25, 0.55, np.nan], atol=0.01)
    for column in experiments.plot_phase_diagram(table, solver="step").collections:
        corners = np.asarray(column.get_coordinates())
        np.testing.assert_allclose(np.diff(corners[..., 0], axis=1), 0.2)
        np.testing.assert_allclose(np.diff(corners[..., 1], axis=0), 0.1)
        assert column.get_array().count() == 8
    assert len(experiments.plot_sweep(table, "delta", "trials", rho=0.3).lines[0].get_xdata()) == 3
    with pytest.raises(ValueError, match="several delta"):
        experiments.plot_sweep(table, "rho")
    with pytest.raises(ValueError, match="no column 'median_error'"):
        experiments.plot_sweep(table, "rho", "median_error", delta=0.2)
    plt.close("all")


def iterate(state):
    return state.x


@pytest.mark.parametrize("solver", [PLAIN, pytest.param(None, marks=SLOW)])
def test_curves_are_the_quartiles_of_single_solves(solver):
    curves = experiments.mean_error_curves({"own": solver}, sigma=0.01, **POINT | {"trials": 12})
    runs = [solved_alone(solver, 20, 3, trial, 0.01, history=iterate) for trial in range(12)]
    errors = [np.linalg.norm(r.history - x, axis=1) / np.linalg.norm(x) for r, x in runs]
    last, (median, lower, upper) = max(r.iterations for r, _ in runs), curves["own"]
    expected = np.percentile(errors, [25, 50, 75], axis=0)[:, :last]
    np.testing.assert_allclose([lower, median, upper], expected, rtol=1e-5, atol=1e-12)
    ax = experiments.plot_errors(curves)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == upper.max()
    plt.close("all")
