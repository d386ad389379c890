"""`cosmiht solve` on pairs of files as people have them. Every value read is checked."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import cosmiht_jax as cj
from cosmiht_jax._cli.main import main

A = np.random.default_rng(0).standard_normal((12, 6)).round(4)
X = np.array([0, 2.0, 0, 0, -1.0, 0])
Y = A @ X
TABLE = pd.DataFrame(A, columns=list("abcdef"))
SAMPLES = [f"s{i}" for i in range(12)]
OTHER_MATRICES = {"truths.csv": np.c_[A[:, 0] > 0, A[:, 1:]], "diagonal.txt": np.eye(12, 6) * A[0]}


def octave(name, kind, body, **sizes):
    heads = {"name": name, "type": kind} | sizes
    lines = [f"# {key}: {value}" for key, value in heads.items()]
    return "\n".join([*lines, *(" ".join(map(str, row)) for row in body), "", ""])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path := tmp_path_factory.mktemp("files"))
        write_tables()
        write_arrays()
    return path


def write_tables():
    whole = TABLE.assign(price=Y)
    whole.to_csv("t.csv", index=False)
    whole.to_excel("t.xlsx", index=False)
    whole[["price"]].to_csv("price.csv", index=False)
    TABLE.set_axis(SAMPLES).to_csv("labelled.csv")
    pd.Series(Y, SAMPLES, name="y").sort_index().to_csv("sorted.csv")
    pd.Series(Y, [*SAMPLES[:-1], "other"], name="y").to_csv("strange.csv")
    TABLE.set_axis([*range(6), *range(6)]).to_csv("joined.csv")
    pd.read_csv("joined.csv").to_csv("twice.csv")
    TABLE.assign(id=np.arange(12) * 7 + 100).to_csv("ids.csv", index=False)
    TABLE.assign(time=np.arange(12) / 8).to_csv("timed.csv", index=False)
    pd.DataFrame({"time": np.arange(12) / 8, "volts": Y}).to_csv("volts.csv", index=False)
    totalled = whole.set_axis(SAMPLES)
    totalled.loc["Total"] = totalled.sum()
    totalled.to_csv("totals.csv")
    TABLE.assign(a=A[:, 0] > 0).to_csv("truths.csv", index=False)
    TABLE.assign(sample=SAMPLES).to_csv("last.csv", index=False)
    TABLE.set_axis(["a", "=1+1", "c", "d", "-e", "f"], axis=1).to_csv("formula.csv", index=False)
    np.savetxt("numpy.csv", np.c_[Y, Y**2], delimiter=",", header="y,z")
    np.savetxt("long.csv", np.r_[0, Y])
    with pd.ExcelWriter("sheets.xlsx") as book:
        TABLE.to_excel(book, sheet_name="features")
        whole.to_excel(book, sheet_name="all")


def write_arrays():
    np.save("A.npy", A)
    np.save("y.npy", Y)
    dense = octave("A", "matrix", A, rows=12, columns=6)
    Path("d.mat").write_text(dense + octave("y", "matrix", Y[:, None], rows=12, columns=1))
    entries = [(i + 1, j + 1, A[i, j]) for j in range(6) for i in range(12)]
    Path("sparse.txt").write_text(octave("A", "sparse matrix", entries, nnz=72, rows=12, columns=6))
    diagonal = octave("A", "diagonal matrix", A[0, :, None], rows=12, columns=6)
    Path("diagonal.txt").write_text(diagonal)
    np.save("scaled.npy", np.r_[A[0] * X, np.zeros(6)])
    scipy.io.savemat("p.mat", {"Problem": {"A": scipy.sparse.csc_array(A), "b": Y, "name": "p"}})
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    for suffix, module in (("gz", gzip), ("bz2", bz2), ("xz", lzma)):
        Path(f"A.mtx.{suffix}").write_bytes(module.compress(Path("A.mtx").read_bytes()))
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.csv")
    with h5py.File("d.h5", "w") as file:
        file["run/A"], file["run/y"] = A, Y
    Path("wide.mtx").write_text("%%MatrixMarket matrix coordinate real general\n4 200000000 0\n")
    Path("swollen.csv.gz").write_bytes(gzip.compress(b"0,0,0\n" * 10**6))


@pytest.fixture
def given(monkeypatch):
    """The A and y that the command hands to `solve` are collected here."""
    calls, real = [], cj.solve

    def spy(A, y, *rest, **settings):
        calls.append((A.toarray() if scipy.sparse.issparse(A) else A, y))
        return real(A, y, *rest, **settings)

    monkeypatch.setattr(cj, "solve", spy)
    return calls


@pytest.fixture
def run(folder, monkeypatch, capsys):
    def run(line):
        code = main(f"solve {line} -k 2 --solver omp".split())
        return code, *capsys.readouterr()

    monkeypatch.chdir(folder)
    return run


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("t.csv t.csv:price", "dropped column 'price', which is y"),
        ("t.csv price.csv", "dropped column 'price', which is y"),
        ("t.csv y.npy --drop price", "A: 12 x 6"),
        ("t.csv y.npy --columns a,b,c,d,e,f", "1 column not picked"),
        ("t.xlsx t.xlsx:price", "which is y"),
        ("t.zip t.zip:price", "which is y"),
        ("sheets.xlsx:features sheets.xlsx:all:price", "an index"),
        ("labelled.csv sorted.csv", "put in the order"),
        ("labelled.csv strange.csv --match-rows order", "of labels"),
        ("joined.csv y.npy", "an index"),
        ("twice.csv y.npy", "'Unnamed: 0', an index"),
        ("ids.csv y.npy", "'id', an index"),
        ("timed.csv y.npy --drop time", "column 'time'"),
        ("A.npy volts.csv", "'time', an axis"),
        ("totals.csv totals.csv:price", "row 14, 'Total'"),
        ("truths.csv y.npy", "A: 12 x 6"),
        ("last.csv y.npy", "'sample', of labels"),
        ("A.npy numpy.csv:y", "y: 12 x 1"),
        ("d.mat:A d.mat:y", "A: 12 x 6"),
        ("sparse.txt y.npy", "12 x 6 sparse"),
        ("diagonal.txt scaled.npy", "12 x 6 sparse"),
        ("p.mat:Problem.A p.mat:Problem.b", "12 x 6 sparse"),
        ("d.h5:run/A d.h5:run/y", "A: 12 x 6"),
        *((f"A.mtx.{suffix} y.npy", "12 x 6 sparse") for suffix in ("gz", "bz2", "xz")),
    ],
)
def test_every_value_is_right_and_the_report_says_what_was_read(run, given, line, said):
    code, out, err = run(line)
    assert code == 0 and said in err, err
    expected = OTHER_MATRICES.get(line.split()[0], A)
    ((found_A, found_y),) = given
    np.testing.assert_array_equal(found_A, expected)
    np.testing.assert_allclose(found_y, expected @ X, rtol=1e-14)  # a workbook keeps 16 digits
    np.testing.assert_allclose(np.loadtxt(out.splitlines()), [[1, 2], [4, -1]], atol=1e-9)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("labelled.csv strange.csv", "--match-rows order"),
        ("timed.csv y.npy", "--drop time or --keep time"),
        ("t.csv t.csv", "t.csv:NAME"),
        ("t.csv y.npy --drop cost", "no column is named 'cost'"),
        ("A.npy long.csv --header no", "one measurement for each row"),
        ("A.npy:B y.npy", "Drop :B"),
        ("t.csv y.npy --encoding utf-16-le", "--encoding"),
        ("A.npy y.npy --names", "have no names"),
        ("wide.mtx y.npy", "--max-gib"),
        ("swollen.csv.gz y.npy --max-gib 0.001", "--max-gib"),
        ("t.xlsx y.npy --max-gib 0.00001", "--max-gib"),
    ],
)
def test_a_doubt_is_refused_with_its_cure(run, line, said):
    code, out, err = run(line)
    assert (code, out) == (2, "") and said in err, err


def test_names_stand_beside_the_nonzeros_and_stay_text_in_a_spreadsheet(run, tmp_path):
    lines = run("formula.csv y.npy --names")[1].splitlines()
    assert [line.split("\t")[::2] for line in lines] == [["1", "=1+1"], ["4", "-e"]]
    assert run(f"formula.csv y.npy --names -o {tmp_path}/x.csv")[0] == 0
    assert pd.read_csv(tmp_path / "x.csv").name.tolist() == ["a", "'=1+1", "c", "d", "'-e", "f"]


def test_an_unknown_encoding_is_refused(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("t.csv y.npy --encoding russian")
    assert "cp1251" in capsys.readouterr().err


def test_the_decimal_mark_may_show_in_the_column_of_y_alone(run, given, tmp_path):
    whole = (10 * A).astype(int)
    table = pd.DataFrame(whole, columns=list("abcdef")).assign(y=whole @ X / 8)
    table.to_csv(path := tmp_path / "t.csv", index=False, sep=";", decimal=",")
    assert run(f"{path} {path}:y")[0] == 0
    np.testing.assert_array_equal(np.column_stack(given[0]), table)


def test_nothing_read_only_is_replaced(run, tmp_path):
    (path := tmp_path / "x.csv").write_text("mine")
    for locked in (path, tmp_path):
        mode = locked.stat().st_mode
        locked.chmod(0o555)
        code, _, err = run(f"A.npy y.npy -o {path}")
        locked.chmod(mode)
        assert code == 2 and f"{locked} is read-only" in err and path.read_text() == "mine"


def test_running_out_of_memory_is_said(run, monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr(cj, "solve", exhaust)
    code, _, err = run("A.npy y.npy")
    assert code == 2 and "memory" in err
