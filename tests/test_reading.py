"""Files as people save them give the right numbers, or a message that says where to look."""

import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from cosmiht_jax._io.grid import Grid
from cosmiht_jax._io.meaning import interpret
from cosmiht_jax._io.reading import read
from cosmiht_jax._io.source import FileError, Source

TABLE = np.array([[1.5, -0.25, 3.125], [4.5, 0.5, -6.75], [0.125, 1200.5, 2.5]])
CLEAN = "1.5,-0.25,3.125\n4.5,0.5,-6.75\n0.125,1200.5,2.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def load(path, name="", **hints):
    source, array, _ = read(Source.parse(f"{path}{name}", "A", 2**30)._replace(**hints))
    array = interpret(array, source, {}).values if isinstance(array, Grid) else array
    return array.toarray() if scipy.sparse.issparse(array) else array


@pytest.fixture
def text(tmp_path):
    def load_text(content, name="", **hints):
        path = tmp_path / "TABLE.CSV"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, name, **hints)

    return load_text


def test_numbers_kept_as_text_in_a_workbook_are_read_as_in_a_text_file(tmp_path):
    typeset = CLEAN.replace("-", "\u2212").replace("1200", "1\u202f200")
    cells = pd.DataFrame(line.split(",") for line in typeset.splitlines())
    cells.to_excel(tmp_path / "t.xlsx", header=False, index=False)
    np.testing.assert_array_equal(load(tmp_path / "t.xlsx"), TABLE)


def labelled(table, label):
    return "".join(f"{label.format(i)}{line}\n" for i, line in enumerate(table.splitlines()))


SAME = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": f"Größe;µ;Maß\n{GERMAN}".encode("cp1252"),
    "Japanese": f"一,二,三\n{CLEAN}".encode("shift_jis"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "padded": CLEAN.replace(",", " , "),
    "aligned": labelled(CLEAN.replace(",", "   "), "  "),
    "title": f"Run 3, 2024\n\na,b,c\n{CLEAN}",
    "padded title": f"Run,3,\n,,\n{CLEAN}",
    "title over spaces": "Run 3\n" + CLEAN.replace(",", " "),
    "comments": f"# 1,2,3\n{CLEAN}% end\n",
    "labels": "name,a,b,c\n" + labelled(CLEAN, "row {},"),
    "labels and tabs": labelled(CLEAN.replace(",", "\t"), "row {}\t"),
    "dates": labelled(GERMAN, "2024-01-1{};"),
    "blank rows": CLEAN.replace("\n", "\r\n\r\n,,\r\n"),
    "margins": labelled(CLEAN.replace("\n", ",,\n"), ","),
    "declared": f"sep=;\n{GERMAN}",
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "German thousands": GERMAN.replace("1200,5", "1.200,5"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "full-width": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "filtered pandas": pd.DataFrame(TABLE, [7, 2, 5], list("abc")).to_csv(),
    "ids": "id,a,b,c\n" + labelled(CLEAN, "10{},"),
    "wavelengths": ",400,410,420\n" + labelled(CLEAN, "s{},"),
    "pandas": pd.DataFrame(TABLE).to_csv(),
    "pandas without index": pd.DataFrame(TABLE).to_csv(index=False),
    "R": '"V1" "V2" "V3"\n' + labelled(CLEAN.replace(",", " "), '"{}" '),
}


@pytest.mark.parametrize("name", SAME)
def test_every_form_of_a_table_reads_alike(text, name):
    np.testing.assert_array_equal(text(SAME[name]), TABLE)


@pytest.mark.parametrize(
    ("content", "hints", "expected"),
    [
        ("1+2i,3 - 4j,(5+0j),-2i", {}, [[1 + 2j, 3 - 4j, 5, -2j]]),
        ("1 + 2i 3 - 4i", {}, [[1 + 2j, 3 - 4j]]),
        ("1,5+2,5i;3", {}, [[1.5 + 2.5j, 3]]),
        ("y\n1,5\n-0,25\n", {}, [[1.5], [-0.25]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n7,25\n", {"decimal": "."}, [[1, 5], [7, 25]]),
        ("255,128,100\n101,202,303\n", {}, [[255, 128, 100], [101, 202, 303]]),
        ("0\n1.5\n2.5\n", {"length": 2}, [[1.5], [2.5]]),
        ("0\n1.5\n2.5\n", {"length": 3}, [[0], [1.5], [2.5]]),
        (",0\n0,1.5\n1,2.5\n", {}, [[1.5], [2.5]]),
        ("1,2,3\n7,8,9\n", {"header": False}, [[1, 2, 3], [7, 8, 9]]),
        ("255 128 200\n100 101 102\n", {}, [[255, 128, 200], [100, 101, 102]]),
        ("400,410\n1.5,2\n", {"header": True}, [[1.5, 2]]),
        ("9,1.5\n4,2.5\n", {"row_labels": True}, [[1.5], [2.5]]),
        ("1\u00a0200,5;2", {}, [[1200.5, 2]]),
        ("1.0D+03 2", {}, [[1000, 2]]),
    ],
)
def test_particular_forms(text, content, hints, expected):
    np.testing.assert_array_equal(text(content, **hints), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(",0.5", ","), "row 2, column 2: the cell is empty"),
        (CLEAN.replace("4.5", ""), "row 2, column 1: the cell is empty"),
        (CLEAN.replace("3.125", ""), "row 1, column 3: the cell is empty"),
        (CLEAN.replace(",-6.75", ""), "row 2, column 3: this row has 2"),
        (CLEAN.replace("-6.75", "1,2"), "row 2, column 4: this row has 4"),
        (CLEAN.replace("-0.25", "x"), "row 1, column 2: 'x'"),
        (CLEAN.replace("1.5", "l.5"), "row 1, column 1: 'l.5'"),
        (CLEAN.replace("4.5", "#N/A"), "row 2, column 1"),
        (CLEAN.replace("4.5", "nan"), "row 2, column 1"),
        (GERMAN.replace("4,5", "4.5"), "row 2, column 1"),
        ("1,5\n2,25\n", "row 1, column 1.*--decimal"),
        ("1,234\t5\n", "row 1, column 1.*--decimal"),
        ("1,2,3\n7,8,9\n", "row 1, column 1.*--header"),
        (labelled(CLEAN, "{},"), "row 1, column 1.*--row-labels"),
        (labelled(CLEAN, "{}5,"), "row 1, column 1.*--row-labels"),
        (labelled(CLEAN.replace(",", " "), "Sample {} "), "row 1, column 2.*--row-labels"),
        (labelled(CLEAN, "yes,"), "row 1, column 1: 'yes'"),
        (labelled(CLEAN, "{}%,"), "row 1, column 1: '0%'"),
        (f"#VALUE!,#VALUE!,#VALUE!\n{CLEAN}", "row 1, column 1"),
        ("%%MatrixMarket matrix array real general\n1 1\n1.5D-03\n", "row 3, column 1"),
        ("%%MatrixMarket matrix array integer general\n1 1\n1.5\n", "row 3, column 1"),
        ("", "no rows"),
        (b"\x80\x04\x95\x01\x02binary", "not text"),
    ],
)
def test_doubts_are_located(text, content, message):
    with pytest.raises(FileError, match=f"TABLE.CSV.*{message}"):
        text(content)


def test_an_empty_cell_in_a_single_column_is_located(text):
    with pytest.raises(FileError, match="row 3, column 1: the cell is empty"):
        text("y\n1.5\n\n2.5\n", length=3)


def test_a_column_is_picked_by_name(text):
    np.testing.assert_array_equal(text(f"a,b,c\nm,s,kg\n{CLEAN}", ":b"), TABLE[:, [1]])


@given(
    table=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e9, 1e9)),
    delimiter=st.sampled_from(",;\t "),
    comma=st.booleans(),
)
def test_what_numpy_writes_is_read_back(tmp_path_factory, table, delimiter, comma):
    path = tmp_path_factory.mktemp("text") / "table.txt"
    np.savetxt(path, table, delimiter=delimiter)
    if comma and delimiter != ",":
        path.write_text(path.read_text().replace(".", ","))
    np.testing.assert_array_equal(load(path), table)


def save_hdf5(path, A):
    with h5py.File(path, "w", userblock_size=512) as file:
        if scipy.sparse.issparse(A):
            node = file.create_group("A")
            node.update(data=A.data, ir=A.indices, jc=A.indptr)
            node.attrs["MATLAB_sparse"] = A.shape[0]
        else:
            pairs = np.rec.fromarrays([A.real.T, A.imag.T], names="real,imag")
            node = file.create_dataset("A", data=pairs if np.iscomplexobj(A) else A.T)
        node.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("A", [TABLE[:2], 1j * TABLE[:2], scipy.sparse.csc_array(TABLE[:2])])
def test_binary_formats(tmp_path, A):
    dense = A.toarray() if scipy.sparse.issparse(A) else A
    np.save(tmp_path / "a.npy", dense)
    np.savez(tmp_path / "a.npz", A=dense, other=[1])
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(A))
    scipy.io.savemat(tmp_path / "old.mat", {"M": A, "note": "text"})
    scipy.io.mmwrite(tmp_path / "a.mtx", A)
    save_hdf5(tmp_path / "NEW.MAT", A)
    for path in list(tmp_path.iterdir()):
        np.testing.assert_array_equal(load(path), dense)
        path.write_bytes(path.read_bytes()[:-12])
        if path.name != "old.mat":  # whose last variable is not read
            with pytest.raises(FileError, match="damaged"):
                load(path)


def test_variables_are_listed(tmp_path):
    np.savez(path := tmp_path / "a.npz", first=[1], second=[2])
    assert load(path, ":second") == [2]
    for name in ("", ":third"):
        with pytest.raises(FileError, match="first, second"):
            load(path, name)


def test_no_pickle_is_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", A=np.array([{}]))
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match="pickled"):
            load(path)


def test_a_huge_header_is_refused(tmp_path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, declared)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    banner = "%%MatrixMarket matrix {} real general\n"
    (tmp_path / "dense.mtx").write_text(banner.format("array") + "1000000 1000000\n")
    (tmp_path / "sparse.mtx").write_text(banner.format("coordinate") + "10000000000 9 1\n1 1 1\n")
    with h5py.File(tmp_path / "new.mat", "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(10, 10))
    scipy.io.savemat(old := tmp_path / "old.mat", {"A": np.ones((2, 3))})
    sizes = (np.array(shape, "<i4").tobytes() for shape in ([2, 3], [10**6, 10**6]))
    old.write_bytes(old.read_bytes().replace(*sizes))
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match="damaged" if path == old else "--max-gib"):
            load(path)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 1}])
@pytest.mark.slow
def test_a_long_table_is_exact_and_a_late_fault_is_located(tmp_path, style):
    rng = np.random.default_rng(0)
    table = rng.standard_normal((30_000, 8)) * 10.0 ** rng.integers(-9, 9, (30_000, 8))
    frame = pd.DataFrame(table, [f"s {i}" for i in range(30_000)], list("abcdefgh"))
    frame.to_csv(path := tmp_path / "long.csv", **style)
    np.testing.assert_array_equal(load(path), table)
    for stray in ("1.2.3", "5-3", "1e", ""):
        frame["c"] = frame.c.astype(str).str.replace(".", style.get("decimal", "."))
        frame.iloc[29_000, 2] = stray
        frame.to_csv(path, **style)
        with pytest.raises(FileError, match="row 29002, column 4"):
            load(path)
