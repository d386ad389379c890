import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from helpers import output_of, problem, python

from cosmiht_jax._cli import reproduce
from cosmiht_jax._cli.main import main

A, X, Y = problem(0, 30, 60, 3, float)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.savetxt("y.csv", Y)
    scipy.io.savemat(
        "both.mat", {"A": A, "b": Y[None], "many": np.stack([Y, 2 * Y], 1), "big": 30 * A}
    )


def run(line):
    return main(line.split())


def test_it_solves_in_float64_and_writes_every_format(capsys):
    for name in ("x.npy", "x.MAT", "x.csv"):
        assert run(f"solve A.npy y.csv -k 3 -o {name}") == 0
    for x in (np.load("x.npy"), scipy.io.loadmat("x.MAT")["x"][:, 0], np.loadtxt("x.csv")):
        np.testing.assert_allclose(x, X, atol=1e-12)
    out, err = capsys.readouterr()
    assert not out and "CONVERGED: 3 nonzeros, residual" in err


@pytest.mark.parametrize("flags", ["-k auto --plot x.png", "-k 3 --solver Subspace-Pursuit"])
def test_it_prints_the_nonzeros(capsys, flags):
    assert run(f"solve both.mat both.mat:b {flags}") == 0
    indices, values = np.loadtxt(capsys.readouterr().out.splitlines()).T
    np.testing.assert_array_equal(indices, np.flatnonzero(X))
    np.testing.assert_allclose(values, X[X != 0])
    assert Path("x.png").exists() == ("--plot" in flags)


def test_signals_in_columns_come_back_in_columns():
    assert run("solve A.npy both.mat:many -k 3 --solver omp -o x.npy") == 0
    np.testing.assert_allclose(np.load("x.npy"), np.stack([X, 2 * X], 1), atol=1e-12)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("both.mat:big y.csv -k 3 --solver cosmiht -o old.npy", 1, "DIVERGED"),
        ("A.npy y.csv -k 3 -o ./A.npy", 2, "is an input"),
        ("A.npy y.csv -k 3 -o link.csv", 2, "is an input"),
        ("A.npy y.csv -k 3 -o x.xyz", 2, ".npy, .mat or .csv"),
        ("A.npy y.csv -k 3 -o nowhere/x.npy", 2, "does not exist"),
        ("A.npy y.csv -k 99 -o old.npy", 2, "exceeds"),
        ("A.npy y.csv --solver omp", 2, "-k is missing"),
        ("A.npy y.csv --solver lasso", 2, "--penalty"),
        ("y.csv none.csv -k 1", 2, "no such file"),
        ("A.npy old.npy -k 3", 2, "one measurement for each row"),
    ],
)
def test_a_failed_run_explains_itself_and_changes_no_file(capsys, line, code, message):
    np.save("old.npy", [1, 2])
    Path("link.csv").symlink_to("y.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(f"solve {line}") == code
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_extra_gives_the_install_command(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert run("demo") == 2
    assert 'pip install ".[plot]"' in capsys.readouterr().err


@pytest.mark.notebook
def test_the_demo_beats_its_tuned_peers(capsys):
    """Its photograph has no noise and lacks some low frequencies, which slows the inner solves."""
    assert run("demo") == 0 and Path("demo.png").stat().st_size > 10_000
    scores = np.array(re.findall(r"([\d.]+) dB", capsys.readouterr().out), float).reshape(2, 2)
    assert (scores[:, 1] > scores[:, 0] + 1).all()


@pytest.mark.slow
def test_reproduce_draws_every_figure(monkeypatch):
    tiny = reproduce.Settings(40, 20, 3, range(20, 21), range(3, 4), 3, (10,), 2)
    monkeypatch.setattr(reproduce, "QUICK", tiny)
    assert run("reproduce --quick -o out") == 0
    assert len(list(Path("out").glob("*.png"))) == 6 and len(list(Path("out").glob("*.csv"))) == 3


def test_the_module_runs_as_a_program():
    assert "reproduce" in output_of(python("-m", "cosmiht_jax", "--help"))


def test_it_needs_no_k():
    assert run("solve A.npy y.csv -o x.npy") == 0
    np.testing.assert_allclose(np.load("x.npy"), X, atol=1e-12)


def test_bounds_and_a_total(capsys):
    shares = abs(X) / abs(X).sum()
    np.save("mixed.npy", A @ shares)
    cap = 0.98 * shares.max()
    line = "solve A.npy mixed.npy -k 3 --solver omp --lower 0 --total 1 -o x.npy --upper"
    assert run(f"{line} {cap}") == 0
    x = np.load("x.npy")
    np.testing.assert_allclose([x.min(), x.max(), x.sum()], [0, cap, 1], atol=1e-12)
    assert run(f"{line} 0.2") == 2 and "widen the bounds" in capsys.readouterr().err


def test_weights_an_intercept_and_error_bars(capsys):
    sigma = np.where(np.arange(30) % 3, 0.01, 1.0)
    y = A @ X + 4 + sigma * np.random.default_rng(0).standard_normal(30)
    names = ",".join([*(f"c{j}" for j in range(60)), "y", "w"])
    np.savetxt("t.csv", np.c_[A, y, sigma**-2], delimiter=",", header=names, comments="")
    line = "solve t.csv t.csv:y --weights t.csv:w --intercept --names"
    assert run(f"{line} -k 3 --noise 1 --posterior") == 0
    out, err = capsys.readouterr()
    index, value, std, probability = np.loadtxt(out.splitlines(), usecols=range(4)).T
    assert index.tolist() == [*np.flatnonzero(X), 60] and out.endswith("(intercept)\n")
    assert np.all(abs(value - [*X[X != 0], 4]) < 4 * std) and std.max() < 0.03
    assert probability.min() > 0.9 and "'w', which is weights" in err and "noise: 1" in err
    assert run(f"{line} -k 3 --noise 1 --solver omp") == 2
    assert "no use for noise" in capsys.readouterr().err


@pytest.fixture
def solved(monkeypatch, capsys, tmp_path):
    """Each call solves as a new run of the command would, with its cache in `tmp_path`."""

    def solved(flags=""):
        jax.clear_caches()
        assert run(f"solve A.npy y.csv -k 3 --solver omp -o x.npy {flags}") == 0
        np.testing.assert_allclose(np.load("x.npy"), X, atol=1e-12)
        assert jax.config.values == before
        return capsys.readouterr().err

    monkeypatch.delenv("COSMIHT_NO_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = dict(jax.config.values)
    return solved


def programs():
    return {path: path.stat().st_mtime_ns for path in Path("cosmiht").rglob("*-cache")}


def test_programs_are_kept_for_the_next_run(solved):
    solved("--no-cache")
    assert not Path("cosmiht").exists()
    solved()
    written = programs()
    solved()
    assert written and programs() == written


@pytest.mark.filterwarnings("always:Error reading persistent")
def test_a_damaged_program_is_reported_and_compiled_again(solved):
    solved()
    for path in programs():
        path.write_bytes(path.read_bytes()[:50])
    assert "warning" in solved()


def test_the_least_recently_used_programs_go_when_the_cache_is_full(solved):
    solved()
    first = programs()
    (folder,) = {path.parent for path in first}
    for path in first:
        path.unlink()
    with (folder / "big-cache").open("wb") as file:
        file.truncate(2**28)
    (folder / "big-atime").write_bytes(bytes(8))
    solved()
    assert programs().keys() == first.keys()


def test_a_bound_that_the_user_gave_jax_holds(tmp_path):
    line = "-m cosmiht_jax solve A.npy y.csv -k 3 --solver omp"
    settings = {"COSMIHT_NO_CACHE": "", "JAX_COMPILATION_CACHE_MAX_SIZE": "1"}
    output_of(python(*line.split(), XDG_CACHE_HOME=str(tmp_path), **settings))
    assert Path("cosmiht").exists() and not programs()


def test_a_folder_that_is_shared_or_cannot_be_made_is_not_used(solved, monkeypatch):
    Path("cosmiht").mkdir()
    Path("cosmiht").chmod(0o777)
    solved()
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("y.csv").resolve()))
    solved()
    assert not programs()


def test_a_likelihood(capsys):
    table = np.random.default_rng(0).standard_normal((80, 5))
    np.save("t.npy", table)
    np.savetxt("labels.csv", table[:, 3] > 0.5, "%d")
    line = "solve t.npy labels.csv --likelihood logistic --intercept"
    assert run(f"{line} -k 1 --posterior --plot x.png") == 0
    indices, values, *_ = np.loadtxt(capsys.readouterr().out.splitlines()).T
    assert indices.tolist() == [3, 5] and -values[1] / values[0] == pytest.approx(0.5, abs=0.1)
    assert run(f"{line} -k auto") == run("solve A.npy y.csv --likelihood poisson") == 2
