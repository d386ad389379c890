"""Files in which a row can vanish, or a number appear. What is read must be A and Y."""

import bz2
import lzma
import struct
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import cosmiht_jax as cj
from cosmiht_jax._cli.main import main

A = np.random.default_rng(0).standard_normal((12, 6)).round(4)
X = np.array([0, 2.0, 0, 0, -1.0, 0])
Y = A @ X
TABLE = pd.DataFrame(np.c_[A, Y], columns=list("abcdefg"))
LINES = TABLE.to_csv(index=False).splitlines()
ENTRIES = [f"{i + 1} {j + 1} {A[i, j]}" for j in range(6) for i in range(12)]
READ, REFUSED = {}, {}


def reads(said=""):
    return lambda make: READ.update({make.__name__: (make, said)})


def refuses(said):
    return lambda make: REFUSED.update({make.__name__: (make, said)})


def text(lines, column="g"):
    Path("t.csv").write_text("\n".join(lines) + "\n")
    return "t.csv", f"t.csv:{column}"


def market(kind, lines, end="\n"):
    Path("A.mtx").write_text(f"%%MatrixMarket matrix {kind}\n" + "\n".join(lines) + end)
    return "A.mtx", "y.npy"


def octave_matrix(name, values):
    rows = "\n".join(" " + " ".join(map(str, row)) for row in values)
    sizes = "# rows: {}\n# columns: {}".format(*values.shape)
    return f"# name: {name}\n# type: matrix\n{sizes}\n{rows}\n\n\n"


@reads("p.mat:A")
def matlab_string_beside_the_data():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    reference = (
        element(6, struct.pack("<II", 13, 0))
        + element(5, struct.pack("<ii", 6, 1))
        + element(1, b"")
    )
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    scipy.io.savemat("p.mat", {"A": A, "y": Y})
    with open("p.mat", "ab") as file:
        file.write(
            element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, reference))
        )
    return "p.mat:A", "p.mat:y"


@reads()
def octave_handle_that_captured_an_older_A():
    handle = (
        "# name: f\n# type: function handle\n@<anonymous>\n@(x) A * x\n# length: 1\n"
        + octave_matrix("A", 3 * A)
    )
    Path("d.txt").write_text(
        "# Created by Octave 10.3.0\n"
        + octave_matrix("A", A)
        + handle
        + octave_matrix("y", Y[:, None])
    )
    return "d.txt:A", "d.txt:y"


@refuses("s.mat:x0 would be both")
def one_variable_taken_for_both():
    scipy.io.savemat("s.mat", {"x0": X[:, None], "P": {"A": A, "y": Y}})
    return "s.mat", "s.mat"


@refuses("never calculated")
def formulas_that_were_never_calculated():
    """XlsxWriter stores 0 for each, and sets fullCalcOnLoad."""
    TABLE.assign(g=[f"=2*B{i}-E{i}" for i in range(2, 14)]).to_excel(
        "t.xlsx", index=False, engine="xlsxwriter"
    )
    return "t.xlsx", "t.xlsx:g"


@refuses("never calculated")
def first_column_of_formulas_with_no_value():
    book = openpyxl.Workbook()
    for row in A.tolist():
        book.active.append([f"={row[0]}*1", *row[1:]])
    book.save("t.xlsx")
    return "t.xlsx", "y.npy"


@refuses("missing value")
def hdf5_fill_value():
    with h5py.File("d.h5", "w") as file:
        file["A"], file["y"] = A, np.where(np.arange(12) == 3, -9999.0, Y)
        file["y"].attrs["_FillValue"] = -9999.0
    return "d.h5", "d.h5"


@reads()
def hdf5_soft_link():
    with h5py.File("d.h5", "w") as file:
        file["raw/m"], file["y"], file["A"] = A, Y, h5py.SoftLink("/raw/m")
    return "d.h5:A", "d.h5:y"


@reads()
def row_labels_that_look_like_comments():
    TABLE.set_axis([{3: "#4 rerun", 7: "% control"}.get(i, f"s{i}") for i in range(12)]).to_csv(
        "t.csv"
    )
    return "t.csv", "t.csv:g"


@reads("remarks")
def remark_at_the_end_of_a_row():
    Path("A.txt").write_text(
        "".join(" ".join(map(str, row)) + " # checked" * (i == 4) + "\n" for i, row in enumerate(A))
    )
    return "A.txt", "y.npy"


def halves():
    lines = TABLE.to_csv(index=False).encode().splitlines(True)
    return b"".join(lines[:8]), b"".join(lines[8:])


@refuses("damaged")
def damaged_second_stream():
    first, second = map(bz2.compress, halves())
    Path("t.csv.bz2").write_bytes(first + second[:60] + bytes([second[60] ^ 255]) + second[61:])
    return "t.csv.bz2", "t.csv.bz2:g"


@reads()
def padding_between_streams():
    Path("t.csv.xz").write_bytes(bytes(4).join(map(lzma.compress, halves())))
    return "t.csv.xz", "t.csv.xz:g"


@reads()
def market_ends_in_a_space():
    return market("coordinate real general", ["12 6 72", *ENTRIES], end=" ")


@reads()
def market_with_plus_signs():
    return market("array real general", ["12 6", *(f"{value:+}" for value in A.T.ravel())])


@refuses("4 fields")
def market_with_a_field_too_many():
    """Complex data under a real header, here with the real parts halved."""
    return market(
        "coordinate real general",
        ["12 6 72", *(f"{i + 1} {j + 1} {A[i, j] / 2} 2.0" for j in range(6) for i in range(12))],
    )


@refuses("never calculated")
def last_row_of_formulas_with_no_value():
    book = openpyxl.Workbook()
    for row in [*A.tolist(), ["=1+1"] * 6]:
        book.active.append(row)
    book.save("t.xlsx")
    return "t.xlsx", "y.npy"


@reads()
def formulas_with_their_values():
    with pd.ExcelWriter("t.xlsx", engine="xlsxwriter") as book:
        TABLE.to_excel(book, index=False)
        for i, value in enumerate(Y):
            book.sheets["Sheet1"].write_formula(i + 1, 6, "=1", None, value)
    return "t.xlsx", "t.xlsx:G"


@refuses("never written")
def hdf5_chunk_that_was_never_written():
    with h5py.File("d.h5", "w") as file:
        file.create_dataset("y", (12,), float, chunks=(4,))[:8] = Y[:8]
        file["A"] = A
    return "d.h5", "d.h5"


@reads("d.h5:A")
def hdf5_second_name_and_compression():
    with h5py.File("d.h5", "w") as file:
        file["0"], file["y"] = file.create_dataset("A", data=A, compression="gzip"), Y
    return "d.h5", "d.h5"


@reads("p.mat:M")
def matlab_hidden_workspace():
    scipy.io.savemat("p.mat", {"M": A, "w": np.zeros((1, 8), "u1")})
    unnamed = Path("p.mat").read_bytes().replace(b"\1\0\1\0w\0\0\0", b"\1" + bytes(7))
    Path("p.mat").write_bytes(unnamed)
    return "p.mat", "y.npy"


@reads()
def every_label_looks_like_a_comment():
    TABLE.set_axis([f"#{i}" for i in range(12)]).to_csv("t.csv")
    return "t.csv", "t.csv:g"


@reads()
def first_label_looks_like_a_comment():
    TABLE.set_axis(["%a", *"bcdefghijkl"]).to_csv("t.csv")
    return "t.csv", "t.csv:g"


@reads("comments in rows 2, 6")
def rows_that_were_commented_out():
    return text([LINES[0], "#" + LINES[1], *LINES[1:4], "% " + LINES[2], *LINES[4:]])


@reads("row 2, of units")
def units():
    return text([LINES[0], "-,-,1,mol/L,-,%,kg", *LINES[1:]])


@reads("'Notes', of notes")
def notes():
    marks = [",Notes", ",ok", "", ",ok", ",2nd try", *[","] * 4, *[""] * 4]
    return text([line + mark for line, mark in zip(LINES, marks, strict=True)])


@reads("which is y")
def accountants_negatives_and_another_letter_case():
    spelled = TABLE.map(lambda value: f"({-value})" if value < 0 else str(value))
    return text(spelled.to_csv(index=False).splitlines(), "G")


@refuses("its header says 21")
def market_with_too_few_values():
    return market("array real symmetric", ["6 6", *"1" * 20])


@refuses("both triangles")
def market_with_both_triangles():
    return market("coordinate real symmetric", ["12 12 2", "1 2 3", "2 1 3"])


@refuses("row 3, column 3")
def market_with_a_fortran_exponent():
    return market("coordinate real general", ["12 6 1", "1 2 0.1234-100"])


@reads()
def market_with_a_byte_order_mark():
    files = market("coordinate real general", ["12 6 72", *ENTRIES])
    Path("A.mtx").write_text(Path("A.mtx").read_text(), "utf-8-sig")
    return files


@reads("A.npz:X")
def npz_with_names_beside_the_matrix():
    np.savez("A.npz", X=A, names=np.array(list("abcdef")))
    return "A.npz", "y.npy"


@refuses("'(1,2)' could be complex")
def whole_complex_pairs_of_cpp():
    return text(["(1,2) (3,4)"] * 12)[0], "y.npy"


@refuses("1+2i and not (1,2)")
def fractional_complex_pairs_of_cpp():
    return text(["(1.5,-2) (0.3,4.1)"] * 12)[0], "y.npy"


@refuses("complex")
def complex_pairs_in_a_workbook():
    TABLE.assign(a="(1,2)").to_excel("t.xlsx", index=False)
    return "t.xlsx", "t.xlsx:g"


@reads()
def accountants_negatives_with_decimal_commas():
    spelled = (-TABLE).map(lambda value: f"({value})" if value > 0 else str(-value))
    return text(spelled.to_csv(index=False, sep=";").replace(".", ",").splitlines())


def dataset(values, **attributes):
    with h5py.File("A.h5", "w") as file:
        file.create_dataset("A", data=values).attrs.update(attributes)
        file.attrs["scale_factor"] = 0.5  # which is the file's, and not A's
    return "A.h5", "y.npy"


@reads()
def hdf5_attributes_that_change_nothing():
    return dataset(A, scale_factor=1.0, add_offset=0.0, missing_value="NA", valid_range=[-9, 9])


@refuses("_Unsigned")
def netcdf_unsigned_bytes():
    return dataset(np.full((12, 6), 200, "u1").view("i1"), _Unsigned=np.bytes_("true"))


def cyrillic():
    names = ["площадь квартиры", "число комнат", "этаж", "возраст", "метро", "высота", "цена"]
    TABLE.set_axis(names, axis=1).to_csv("t.csv", index=False, encoding="cp1251")
    return "t.csv", "t.csv:цена"


@refuses("--encoding")
def cyrillic_header_from_windows():
    return cyrillic()


@reads("'цена', which is y")
def cyrillic_header_with_its_encoding():
    return *cyrillic(), "--encoding", "cp1251"


@reads("'coût', which is y")
def short_french_header():
    names = ["âge", "durée", "été", "N°", "µg", "hôte", "coût"]
    TABLE.set_axis(names, axis=1).to_csv("t.csv", index=False, encoding="cp1252")
    return "t.csv", "t.csv:coût"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    return lambda make: (
        main(["solve", *make(), "-k", "2", "--solver", "omp"]),
        *capsys.readouterr(),
    )


@pytest.mark.parametrize(("make", "said"), READ.values(), ids=READ)
def test_it_is_read(run, monkeypatch, make, said):
    def checked(found, y, *rest, **settings):
        np.testing.assert_array_equal(scipy.sparse.coo_array(found).toarray(), A)
        np.testing.assert_allclose(y, Y, rtol=1e-14)  # a workbook keeps 16 digits
        return solve(found, y, *rest, **settings)

    solve = cj.solve
    monkeypatch.setattr(cj, "solve", checked)
    code, out, err = run(make)
    assert code == 0 and "12 x 6" in err and said in err, err
    np.testing.assert_allclose(np.loadtxt(out.splitlines()), [[1, 2], [4, -1]], atol=1e-9)


@pytest.mark.parametrize(("make", "said"), REFUSED.values(), ids=REFUSED)
def test_it_is_refused_with_the_cause(run, make, said):
    code, _, err = run(make)
    assert code == 2 and said in err, err


@pytest.mark.parametrize(
    "cell", ["#NV", "#WERT!", "#¡VALOR!", "#ЗНАЧ!", "#N/D", "#NOM?", "####", "Err:502"]
)
@pytest.mark.parametrize("row", [1, 5])
def test_an_error_cell_is_refused_in_any_language(run, cell, row):
    lines = [*LINES[:row], f"{cell},{LINES[row].partition(',')[2]}", *LINES[row + 1 :]]
    code, _, err = run(lambda: text(lines))
    assert code == 2 and f"row {row + 1}, column 1" in err, err


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("scale_factor", 0.5),
        ("add_offset", 1),
        ("valid_range", [-9, 1]),
        ("valid_range", [-1, 9]),
        ("valid_min", 0),
        ("valid_max", 0),
    ],
)
def test_a_netcdf_attribute_that_would_change_a_value_is_refused_by_name(run, key, value):
    code, _, err = run(lambda: dataset(A, **{key: value}))
    assert code == 2 and key in err, err
