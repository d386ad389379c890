import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, fit_on
from jax.random import key
from scipy.stats import binomtest

import cosmiht_jax as cj
from cosmiht_jax import experiments

pytestmark = pytest.mark.usefixtures("x64")
SETTINGS = {"m": 20, "n": 40, "k": 4, "sigma": [0, 1e-3], "trials": 7, "progress": False}


def sweep(solvers=None, **changes):
    return untimed(experiments.sweep(solvers or [cj.MIHT()], **SETTINGS | changes))


def untimed(table):
    return pd.DataFrame(table).drop(columns="seconds")


def test_the_problem_is_the_papers():
    instance = A, x, y = experiments.gaussian_problem(key(0), 200, 400, 30, sigma=0.1)
    np.testing.assert_allclose(np.linalg.norm(A, axis=0), 1)
    assert np.count_nonzero(x) == 30 and np.std(y - A @ x) == pytest.approx(0.1, rel=0.2)
    np.testing.assert_allclose(instance.oracle(30), fit_on(np.asarray(A), y, x != 0), atol=1e-10)
    assert experiments.recovered([[1, 9e-4], [1, 2e-3]], [1, 0]).tolist() == [True, False]


def test_results_depend_on_the_key_and_not_on_chunks_or_company():
    alone, beside = sweep(chunk=7), sweep({"first": cj.MIHT(), "MIHT": cj.MIHT()}, chunk=3)
    pd.testing.assert_frame_equal(alone, beside[2:].reset_index(drop=True), check_exact=True)
    assert beside.total_error[0] == alone.total_error[0] != sweep(key=key(1)).total_error[0]
    for row in alone.itertuples():
        interval = binomtest(row.recovered, 7).proportion_ci(method="wilson")
        assert (row.recovery_low, row.recovery_high) == pytest.approx(tuple(interval))


def test_failures_never_count_as_quick_convergence():
    table = sweep({"wild": cj.IHT(30.0), "slow": cj.IHT(1e-3)}, sigma=0, max_iterations=50)
    assert (table.diverged.tolist(), table.capped.tolist()) == ([7, 0], [0, 7])
    assert (table.mean_iterations == 50).all() and table.mean_iterations_converged.isna().all()


def test_a_table_of_version_1_opens_whole():
    path = DATA / "sweep_v1.csv"
    expected = pd.read_csv(path)
    pd.testing.assert_frame_equal(pd.DataFrame(experiments.load(path)), expected)


@pytest.mark.parametrize(
    ("text", "message"), [("notes", "damaged"), ("", "damaged"), ("format_version\n9", "newer")]
)
def test_another_file_is_never_overwritten(tmp_path, text, message):
    (path := tmp_path / "file.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        sweep(path=path)
    assert path.read_text() == text


def test_plots_show_the_table():
    table = experiments.load(DATA / "sweep_v1.csv")
    ax = experiments.plot_sweep(table, "k", m=20, sigma=0)
    chosen = (table["m"] == 20) & (table["sigma"] == 0)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), table["recovery"][chosen])
    assert len(experiments.plot_phase_diagram(pd.DataFrame(table), sigma=0).collections) == 2
    with pytest.raises(ValueError, match="several sigma"):
        experiments.plot_sweep(table, "k", m=20)
    panels = experiments.plot_sweep(table, "k", by="sigma", m=20)
    assert [panel.get_title() for panel in panels] == ["M=20, N=40, σ=0", "M=20, N=40, σ=0.001"]
    many = pd.concat(pd.DataFrame(table).assign(solver=name) for name in "abcd")
    lines = experiments.plot_sweep(many, "k", m=20, sigma=0).lines
    assert len({line.get_marker() for line in lines}) == 4
    plt.close("all")


def test_an_error_curve_marks_lock_in_and_retunings():
    instance = experiments.gaussian_problem(key(0), 60, 150, 7)
    curve = experiments.error_curve(instance, 7, cj.CoSMIHT())
    assert curve.error[-1] < 1e-8 and curve.retunings[-1] == curve.lock_in + 2
    assert experiments.plot_errors({"CoSMIHT": curve}).lines[2].get_xdata() == [curve.lock_in]
    plt.close("all")


def test_the_donoho_tanner_curve_has_its_known_values():
    np.testing.assert_allclose(
        experiments.donoho_tanner([0.1, 0.5, 1]), [0.189, 0.386, 1], atol=1e-3
    )


def test_a_table_of_version_2_opens_whole():
    table = experiments.load(DATA / "sweep_v2.csv")
    assert table["solver"].tolist() == ["=MIHT", "plain"] * 2
    assert table["recovered"].tolist() == pd.read_csv(DATA / "sweep_v2.csv").recovered.tolist()


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}])
@pytest.mark.slow
def test_a_table_that_went_through_a_spreadsheet_loads_and_resumes(tmp_path, style):
    solvers = {name: cj.MIHT() for name in ("=1+1", "+a", "-b", "@c", "'=d", "plain")}
    whole = sweep(solvers, path=(path := tmp_path / "sweep.csv"))
    stored = pd.read_csv(path)
    assert not stored.solver.str.match("[=+@-]").any()
    stored = stored.sort_values("sigma", ascending=False).assign(note="mine")
    stored.to_csv(path, index=False, float_format="%.9G", lineterminator="\r\n", **style)
    assert set(experiments.load(path)["solver"]) == set(solvers)
    pd.testing.assert_frame_equal(sweep(solvers, path=path), whole)
    assert path.read_text().count("mine") == len(whole)
