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
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16")},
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
        (CLEAN.encode("utf-16-be"), {"encoding": "utf-16-be"}, TABLE),
        (CLEAN.encode("utf-32"), {"encoding": "utf-32"}, TABLE),
        ('name,a,b\n"two\nlines",1,2\n"c, d",3,4.5\n', {}, [[1, 2], [3, 4.5]]),
        ("id,NO,level_1\n17,4.5,1\n3,2.5,0\n9,7.5,1\n", {}, [[4.5, 1], [2.5, 0], [7.5, 1]]),
        ("NO,a\n4.5,1\n2.25,0\n7.5,3\n", {}, [[4.5, 1], [2.25, 0], [7.5, 3]]),
        ("No.,a\n2,1.5\n1,2.5\n3,3.5\n", {}, [[1.5], [2.5], [3.5]]),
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
        (CLEAN.encode("utf-32"), "--encoding"),
        ("a,NO\n1.5,31\n2.5,7\n0.5,12\n", "row 2, column 2.*--keep NO"),
        ("index,a\n3,1.5\n3,2.5\n5,0.5\n", "row 2, column 1.*--keep index"),
        (",a\n3.5,1.5\n1.5,2.5\n5.5,0.5\n", "row 2, column 1.*--row-labels"),
        (b"\x80\x04\x95\x01\x02binary\0", "not text"),
    ],
)
def test_doubts_are_located(text, content, message):
    with pytest.raises(FileError, match=f"TABLE.CSV.*{message}"):
        text(content)


def test_an_empty_cell_in_a_single_column_is_located(text):
    with pytest.raises(FileError, match="row 3, column 1: the cell is empty"):
        text("y\n1.5\n\n2.5\n", length=3)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("names", ["é,è,à", "a,b,prix €", "µ,°,²"])
def test_a_short_header_keeps_its_accents(text, names, encoding):
    found = text(f"{names}\n{CLEAN}".encode(encoding), ":" + names.split(",")[2])
    np.testing.assert_array_equal(found, TABLE[:, [2]])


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


STYLES = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " "}, {"quoting": 1}]


@pytest.fixture(scope="module")
def long():
    """This table goes on well past the lines from which its layout is learnt."""
    rng = np.random.default_rng(0)
    table = rng.standard_normal((1500, 8)) * 10.0 ** rng.integers(-9, 9, (1500, 8))
    return pd.DataFrame(table, [f"s {i}" for i in range(1500)], list("abcdefgh"))


@pytest.mark.parametrize("style", STYLES)
def test_a_long_table_is_exact_and_a_late_fault_is_located(text, long, style):
    np.testing.assert_array_equal(text(long.to_csv(index_label="name", **style)), long)
    mark = style.get("decimal", ".")
    frame = long.assign(c=long.c.astype(str).str.replace(".", mark))
    for stray in ("1.2.3", "5-3", "1e", "1_0", "inf", "nan", "1.5" if mark == "," else "1,5", ""):
        frame.iloc[1400, 2] = stray
        with pytest.raises(FileError, match=f"row 1402, column {4 if stray else '[49]'}"):
            text(frame.to_csv(index_label="name", **style))


@pytest.mark.parametrize("line", ["", ",,,,,,,,", "# checked", "Total,1,2,3,4,5,6,7,8"])
def test_a_late_line_that_is_no_data_is_left_out(text, long, line):
    lines = long.to_csv().splitlines()
    np.testing.assert_array_equal(text("\n".join([*lines[:1400], line, *lines[1400:]])), long)


def test_a_late_short_row_does_not_shift_its_numbers(text, long):
    lines = long.assign(h=long.h.where(long.h > 0)).to_csv().splitlines()
    lines[1400] = "s,1,2,3,4,5,6,7"
    with pytest.raises(FileError, match=r"row 1401.*has 8 cells"):
        text("\n".join(lines), drop=("h",))


def test_a_decimal_mark_may_show_late(text):
    found = text("7;3\n" * 20_000 + "1.234;0,5\n")
    np.testing.assert_array_equal(found, [[7, 3]] * 20_000 + [[1234, 0.5]])


def test_a_table_of_many_megabytes_is_exact(text):
    table = np.random.default_rng(0).standard_normal((100, 50))
    rows = pd.DataFrame(table).to_csv(header=False, index=False)
    np.testing.assert_array_equal(text(rows * 100), np.tile(table, (100, 1)))


PAIRS = " (1,2) (3,-4)\n (5,6) (7,8)"
OCTAVE = {
    f"complex matrix\n# rows: 2\n# columns: 2\n{PAIRS}": [[1 + 2j, 3 - 4j], [5 + 6j, 7 + 8j]],
    "int32 matrix\n# ndims: 2\n 2 2\n 1\n 2\n 3\n 4": [[1, 3], [2, 4]],
    "sparse complex matrix\n# nnz: 1\n# rows: 1\n# columns: 2\n1 2 (3,4)": [[0, 3 + 4j]],
    "sparse matrix\n# nnz: 0\n# rows: 1\n# columns: 2": [[0, 0]],
    "permutation matrix\n# size: 3\n# orient: c\n2\n3\n1": np.eye(3)[:, [1, 2, 0]],
    "permutation matrix\n# size: 3\n# orient: r\n2\n3\n1": np.eye(3)[[1, 2, 0]],
    "double_range\n# base, limit, increment\n1 2 0.5": [[1, 1.5, 2]],
    "double_range\n400 400.2 0.10000000000000001": [400 + 0.1 * np.arange(3)],
    "scalar struct\n# ndims: 2\n 1 1\n# length: 1\n# name: b\n# type: scalar\n2.5": [[2.5]],
}


@pytest.mark.parametrize(("saved", "expected"), OCTAVE.items())
def test_what_octave_saves_is_read(text, saved, expected):
    np.testing.assert_array_equal(text(f"# name: v\n# type: {saved}\n\n\n"), expected)


@pytest.mark.parametrize("style", [{"format": "4"}, {"do_compression": True}])
def test_each_version_of_a_mat_file_is_read(tmp_path, style):
    scipy.io.savemat(path := tmp_path / "p.mat", {"A": TABLE, "b": 2 * TABLE}, **style)
    np.testing.assert_array_equal(load(path), TABLE)
    np.testing.assert_array_equal(load(path, ":b"), 2 * TABLE)


def test_only_the_variable_in_use_counts_towards_the_limit(tmp_path):
    variables = {"A": TABLE, "P": {"zeros": np.zeros(10**5), "b": TABLE}}
    scipy.io.savemat(path := tmp_path / "p.mat", variables, do_compression=True)
    np.testing.assert_array_equal(load(path, most_bytes=10**4), TABLE)
    with pytest.raises(FileError, match="--max-gib"):
        load(path, ":P.b", most_bytes=10**4)


def test_an_error_outside_a_parser_is_not_blamed_on_the_file(text, monkeypatch):
    monkeypatch.setattr(np, "isfinite", None)
    with pytest.raises(TypeError):
        text(CLEAN)


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_a_long_table_is_one_table_whatever_lies_far_down_in_it(text, delimiter):
    table = np.random.default_rng(0).integers(2, 10**6, (40_000, 3)) * 1.0
    lines = [delimiter.join(f"{value:.0f}" for value in row) for row in table]
    table[30_000] = 1.5, 1, -2
    lines[30_000] = delimiter.join(["1.5", "TRUE", "(2)"])
    lines[20_000:20_000] = ["", "# a pause", delimiter * 2]
    np.testing.assert_array_equal(text("\n".join(lines), row_labels=False), table)
    lines[35_000] = delimiter.join("12")
    with pytest.raises(FileError, match=r"row 35001, .*2 cells"):
        text("\n".join(lines))


@pytest.mark.parametrize("form", ["{}, {}, {}, ", ' "{}", "{}", "{}"', '"{}" "{}" "{}" '])
def test_spaces_around_cells_and_quotes_change_nothing(text, form):
    np.testing.assert_array_equal(text("\n".join(form.format(*row) for row in TABLE)), TABLE)
