"""``fbtn solve``: problem files, data formats, output and exit codes."""

import gzip
import io
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import fbtn_core as fbtn
from fbtn_core.cli import main

A = np.array([[1.5, 2, 0], [0.25, -1, 3], [4, 0.5, 1], [2, 2.75, -1], [0, 1, 1.125]])
b = np.array([3.5, -1, 6, 4.25, 1])
EXPECTED = fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(0.5))
ROWS = [",".join(f"{value:g}" for value in row) for row in np.c_[A, b]]
CLEAN = "\n".join(["size,âge,rooms,price", *ROWS]) + "\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
PENALTY = '[penalty]\nname = "l1"\nweight = 0.5\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(loss, rest=PENALTY, *flags, name="least_squares", version="version = 1"):
        (tmp_path / "p.toml").write_text(
            f'{version}\n[loss]\nname = "{name}"\n{loss}\n{rest}', encoding="utf-8"
        )
        code = main(["solve", "p.toml", "--json", *flags])
        printed = capsys.readouterr()
        return code, printed.err if code == 2 else json.loads(printed.out)

    return run


def solves_the_lasso(outcome):
    code, summary = outcome
    assert code == 0, summary
    assert summary["objective"] == pytest.approx(EXPECTED.objective, rel=1e-9)


SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "semicolons": EUROPEAN.encode(),
    "declared delimiter": ("sep=;\r\n" + EUROPEAN).encode(),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()
    ).encode(),
    "no header": "\n".join(ROWS).encode(),
    "title": ("Sales, 2024\n\n" + CLEAN).encode(),
    "padded title": ("Sales;;;\n;;;\n" + EUROPEAN + ";;;\n").encode(),
    "title and no header": "\n".join(["Sales", *ROWS]).encode(),
    "blank rows": CLEAN.replace("\n", "\r\n\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_csv_as_people_save_it(form, run, tmp_path):
    (tmp_path / "d.csv").write_bytes(SAVED[form])
    solves_the_lasso(run('data = "d.csv"\ntarget = -1'))


@pytest.mark.parametrize(
    ("heading", "cells", "place"),
    [
        ("remarks", ["fine", '"late, but 2 paid"', "", "see above", "fine"], 4),
        ("", ["Ann", "Bo", "Cy", "Di", "Ed"], 0),
        ("id", ["S1", "S2", "S3", "S4", "S5"], 0),
    ],
)
def test_a_column_of_text_is_left_out_with_a_notice(heading, cells, place, run, tmp_path, capsys):
    rows = [line.split(",") for line in CLEAN.split()]
    for row, cell in zip(rows, [heading, *cells], strict=True):
        row.insert(place, cell)
    (tmp_path / "d.csv").write_text("\n".join(map(",".join, rows)), encoding="utf-8")
    solves_the_lasso(run('data = "d.csv"\ntarget = "price"'))
    main(["solve", "p.toml"])
    assert f"only text: column {repr(heading) if heading else 0}" in capsys.readouterr().err
    code, error = run('data = {file = "d.csv", columns = [0, 1, 2, 4]}\ntarget = "price"')
    assert code == 2 and "d.csv" in error


def test_a_number_in_quotes_is_a_number_unless_a_file_has_that_name(run, tmp_path):
    (tmp_path / "d.csv").write_text(CLEAN, encoding="utf-8")
    loss, quoted = 'data = "d.csv"\ntarget = -1', PENALTY.replace("0.5", '"0.5"')
    solves_the_lasso(run(loss, quoted))
    (tmp_path / "0.5").write_bytes(b"")
    code, message = run(loss, quoted)
    assert code == 2 and "0.5" in message


def test_names_and_versions_as_people_spell_them(run, tmp_path):
    (tmp_path / "d.csv").write_text(CLEAN, encoding="utf-8")
    rest = PENALTY.replace("l1", "L1") + '[solver]\nlinear_solver = "CHOLESKY"\nmethod = "Auto"'
    loss = 'data = "d.csv"\ntarget = -1'
    solves_the_lasso(run(loss, rest, name="LeastSquares", version='version = "1"'))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2.75", ""), "row 5, column 'âge': the value is missing"),
        (CLEAN.replace("2.75", "2.7S"), "row 5, column 'âge': '2.7S' is not a number"),
        (CLEAN.replace("2.75", "2,75"), "row 5 has 5 cells"),
        (CLEAN.replace(",4.25", ""), "row 5, column 'price': the value is missing"),
        (CLEAN + "Total,1,2,3", "row 7, column 'size'"),
        (EUROPEAN.replace("2,75", "2.75"), "decimal marks differ"),
        ("a;b\n1,234;2\n5;7", "row 2: in '1,234' the ',' may mark decimals or thousands"),
        ("\n".join(ROWS).replace("1.5", "l.5"), "row 1 may be a header or data"),
        ("\n".join(["0,1,2,3", *ROWS]), "row 1 may be a header or data"),
        (",a,b\n0,1,2\n1,3,5", "drop = [0]"),
        ("who,a,b\nAnn,1,2\nBo,2,5\nTotal,3,7", "row 4 is named 'Total'"),
        ("a,b\n", "no rows of data"),
        ("a,cost,b\n1,$5.10,2\n2,$7,3", "'$5.10' is not a number"),
    ],
)
def test_a_doubtful_csv_names_the_file_row_and_cause(text, message, run, tmp_path):
    (tmp_path / "d.csv").write_text(text, encoding="utf-8")
    code, error = run('data = "d.csv"\ntarget = -1')
    assert code == 2 and "d.csv" in error and message in error


@pytest.mark.parametrize(
    "loss",
    [
        'A = "A.npy"\nb = "b.csv"',
        'A = "A.npy.gz"\nb = {file = "all.npz", key = "y"}',
        'A = "sparse.npz"\nb = [3.5, -1, 6, 4.25, 1]',
        'A = {file = "all.mat", key = "X"}\nb = {file = "all.mat", key = "y"}',
        'A = "A.mtx"\nb = {file = "d.csv", column = "price"}',
        'A = {file = "d.csv", drop = ["price"]}\nb = "b.csv"',
        'data = "samples"',
    ],
)
def test_every_format(loss, run, tmp_path):
    np.save("A.npy", A)
    (tmp_path / "A.npy.gz").write_bytes(gzip.compress((tmp_path / "A.npy").read_bytes()))
    (tmp_path / "b.csv").write_text("price\n3,5\n-1\n6\n4,25\n1\n")
    (tmp_path / "d.csv").write_text(CLEAN, encoding="utf-8")
    np.savez("all.npz", X=A, y=b)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(A))
    scipy.io.savemat("all.mat", {"X": scipy.sparse.csc_matrix(A), "y": b})
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    dump_svmlight_file(A, b, "samples", zero_based=False)
    solves_the_lasso(run(loss))


def npy(shape, descr="<f8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"shape": shape, "descr": descr, "fortran_order": False}
    )
    return stream.getvalue() + bytes(64)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("A.npy", npy((10**9, 10**9)), "impossible size"),
        ("A.npy", npy((2,), "|O"), "pickled"),
        (
            "A.mtx",
            b"%%MatrixMarket matrix coordinate real general\n5 3 99999999999\n1 1 1\n",
            "impossible size",
        ),
        (
            "A.mtx",
            b"%%MatrixMarket matrix coordinate real general\n5 99999999999999 1\n1 1 1\n",
            "impossible size",
        ),
        ("A.svm", b"1 99999999999999:1\n", "impossible size"),
        ("A.npz", b"not a zip", "damaged"),
        ("A.mat", b"not a MATLAB file", "A.mat"),
        ("A.csv.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_bad_files_are_refused_at_once(name, content, message, run, tmp_path):
    (tmp_path / name).write_bytes(content)
    code, error = run(f'A = "{name}"\nb = [1]')
    assert code == 2 and name in error and message in error


INLINE = f"A = {A.tolist()}\nb = {b.tolist()}"


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((INLINE,), {"version": ""}, "version = 1"),
        ((INLINE,), {"version": "version = 2"}, "has version 2"),
        ((INLINE,), {"name": "os.system"}, "unknown smooth term"),
        ((INLINE, PENALTY.replace("weight", "wieght")), {}, "did you mean 'weight'"),
        ((INLINE, PENALTY.replace("0.5", "-1")), {}, "must not be negative"),
        ((INLINE, "[solvr]"), {}, "did you mean 'solver'"),
        ((INLINE, '[solver]\nbackend = "nunpy"'), {}, "did you mean 'numpy'"),
        (('A = "absent.npy"\nb = [1]',), {}, "absent.npy: no such file"),
        (("A = [[1]]",), {}, "missing a required argument: 'b'"),
        ((INLINE, PENALTY, "-o", "x.txt"), {}, ".npy or .csv"),
    ],
)
def test_mistakes_exit_with_two_and_no_traceback(arguments, keywords, message, run):
    code, error = run(*arguments, **keywords)
    assert code == 2 and message in error and "Traceback" not in error


def test_not_converged_exits_with_one_and_still_writes(run):
    code, summary = run(
        INLINE, '[solver]\nmethod = "fbs"\nmax_iter = 1\n[output]\nfile = "x.npy"', "--progress"
    )
    assert (code, summary["status"]) == (1, "max_iter") and np.load("x.npy").any()


def test_terms_and_nested_penalties(run):
    rest = (
        '[penalty]\nname = "scaled"\ng = {name = "l1"}\nfactor = 2\n[[terms]]\nname = "box"\nC = '
        "[[1, 1, 1]]\nupper = 0.5"
    )
    expected = fbtn.solve(
        fbtn.LeastSquares(A, b), fbtn.L1(2), terms=[(fbtn.Box(None, 0.5), np.ones((1, 3)))]
    )
    assert run(INLINE, rest)[1]["objective"] == pytest.approx(expected.objective)


def test_csv_output_keeps_names_as_text_and_spares_inputs(run, tmp_path):
    (tmp_path / "d.csv").write_text(
        CLEAN.replace("size", "=1+1").replace("rooms", "MARCH1"), encoding="utf-8"
    )
    loss = 'data = "d.csv"\ntarget = "price"\nintercept = true'
    assert "overwrite an input" in run(loss, PENALTY, "-o", "d.csv")[1]
    assert run(loss, PENALTY, "-o", "x.csv")[0] == 0
    names, values = zip(
        *(line.split(",") for line in (tmp_path / "x.csv").read_text("utf-8-sig").split()),
        strict=True,
    )
    expected = fbtn.solve(fbtn.LeastSquares(A, b, intercept=True), fbtn.L1(0.5))
    assert names == ("name", "'=1+1", "âge", "'MARCH1", "(intercept)")
    np.testing.assert_allclose(np.array(values[1:], dtype=float), [*expected.x, expected.intercept])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["d.csv", "p.toml", "x.csv"]


def test_a_failed_write_leaves_the_old_output(run, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    (tmp_path / "x.csv").write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    assert run(INLINE, PENALTY, "-o", "x.csv")[0] == 2
    assert (tmp_path / "x.csv").read_text() == "old" and len(list(tmp_path.iterdir())) == 2


def test_class_names_in_a_csv(run, tmp_path):
    (tmp_path / "d.csv").write_text("kind,a\nyes,1\nno,-1\nyes,-0.5\nno,-2\n")
    expected = fbtn.solve(fbtn.Logistic([[1], [-1], [-0.5], [-2]], [1, 0, 1, 0]), fbtn.L1(0.5))
    assert run('data = "d.csv"\ntarget = "kind"', name="logistic")[1]["objective"] == pytest.approx(
        expected.objective
    )


def test_heart_scale_switches_inner_solver_by_the_file_alone(run, data):
    loss = f"data = '{data / 'classification/heart_scale'}'"
    cg, cholesky = (
        run(loss, f'{PENALTY}[solver]\nlinear_solver = "{name}"', name="logistic")[1]
        for name in ("cg", "cholesky")
    )
    assert cg["converged"] and cg["objective"] == pytest.approx(cholesky["objective"], rel=1e-8)
    assert cg["counts"]["factorizations"] == cholesky["counts"]["cg_steps"] == 0
