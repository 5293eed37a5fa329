import csv
import gzip
import pkgutil
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest

from piezoembed.errors import InputError
from piezoembed.io.formats import FORMATS, Kind, recognise

GMSH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
BULK = "GRID,1,,0.,0.,0.\nDMIG,K,0,6,2\n"
MARKET = "%%MatrixMarket matrix array integer general\n2 1\n1\n2\n"
UNV_MESH = "    -1\n  2411\n    -1\n    -1\n  2412\n    -1\n"


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def test_a_saved_model_is_not_taken_for_the_deck_that_it_holds(tmp_path):
    with h5py.File(tmp_path / "model", "w") as file:
        file["deck"] = np.frombuffer(b"\n*NODE\n1, 0, 0, 0\n", np.uint8)
    assert recognise(tmp_path / "model").kind is Kind.MODEL


def test_every_reader_exists():
    for one in FORMATS:
        assert bool(one.reader) != bool(one.route or one.kind is Kind.JOB)
        assert bool(one.mesh_reader) == bool(one.reader and one.kind is Kind.DECK)
        for reader in filter(None, (one.reader, one.mesh_reader)):
            assert callable(pkgutil.resolve_name(f"piezoembed.io.{reader}"))


def test_recognising_imports_no_numerical_library(tmp_path):
    script = (
        "import pathlib, sys; from piezoembed.io.formats import recognise;"
        "print(recognise(pathlib.Path(sys.argv[1])).name, 'numpy' in sys.modules)"
    )
    command = [sys.executable, "-c", script, saved(tmp_path / "file", "hz\n5\n")]
    assert subprocess.check_output(command, text=True).split() == ["CSV", "False"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ('# *a job*\r\n[ mesh ]\r\nfile = "m.msh"\r\n', Kind.JOB),
        ('deck = { file = "m.inp" }', Kind.JOB),
        (GMSH, Kind.MESH),
        ("** title\n*Heading\n", Kind.DECK),
        ("*MATRIX INPUT, NAME=K\n1,1,1,1,2.\n", Kind.MATRICES),
        ("1 1 2.5\n", Kind.MATRICES),
        ("1.1\n1.2\n", Kind.DOF_MAP),
        ("row,node,component,electrode\n1,1,x,\n", Kind.DOF_MAP),
        ("Results of Monday\n\nmode;hz;remark\n3;66,5 kHz;first (bending)\n", Kind.TABLE),
        ("electrode hz remark\ntop 66560 weak\n", Kind.TABLE),
        ("[Model]\nmode,hz,remark\n3,66560,bend(1) <weak>\n", Kind.TABLE),
        ("    -1\n    55\n    -1\n", Kind.SHAPES),
    ],
)
def test_the_content_shows_the_kind(content, kind, encoding, tmp_path):
    assert recognise(saved(tmp_path / "file", content.encode(encoding))).kind is kind


@pytest.mark.parametrize(
    ("content", "kind", "name"),
    [
        (BULK, Kind.MESH, "Nastran"),
        (BULK, Kind.MATRICES, "Nastran DMIG"),
        (MARKET, Kind.DOF_MAP, "ANSYS node vector"),
        ("* measured on Monday\nmode,hz\n3,66560\n", Kind.TABLE, "CSV"),
        ("*Material, name=steel\n*Density\n7800,\n", Kind.DECK, "Abaqus"),
        ("90000 862 -88.6\n", Kind.TABLE, "CSV"),
    ],
)
def test_the_place_settles_what_could_be_either(content, kind, name, tmp_path):
    assert recognise(saved(tmp_path / "file", content), kind).name == name


@pytest.mark.parametrize(
    ("content", "kinds", "cause"),
    [
        ("*KEYWORD\n*NODE\n", [Kind.DECK], "LS-DYNA, is not read"),
        (GMSH, [Kind.TABLE], r"this is a mesh \(Gmsh\), not a table; .*\[mesh\]"),
        (MARKET, [Kind.JOB, Kind.DECK], "a matrix file .*, not a job or a deck; .*--mass"),
        ("*NODE\n1, 0., 0., 0.\n", [Kind.MATRICES], r"a deck \(Abaqus\), not a matrix file"),
        ("mode,hz\n1,2\n", [Kind.MESH], r"this is a table \(CSV\), not a mesh"),
        (gzip.compress(GMSH.encode(), mtime=0), [], "gzipped; unpack it"),
        ("import sys\nx = f(1, 2, 3)\n", [], "unknown format: it begins with 'import sys'"),
        ("Dear all,\nsee you at 5 today\n", [Kind.TABLE], "unknown .* a table: xlsx, .*CSV"),
        (bytes(range(256)), [Kind.JOB], "unknown format: it is binary"),
        (struct.pack("<5i2sd", 0, 1, 1, 0, 2, b"K", 2.5), [], "MATLAB v4, is not read; .*-v7"),
        (" \n", [], "the file is empty"),
    ],
)
def test_a_refusal_gives_the_true_cause(content, kinds, cause, tmp_path):
    with pytest.raises(InputError, match=f"file: .*{cause}"):
        recognise(saved(tmp_path / "file", content), *kinds)


KEYWORDS = [
    *("*NODE", "*Heading", "*KEYWORD", "/PREP7", "NBLOCK", "GRID", "DMIG", "BEGIN BULK", "[mesh]"),
    *("$MeshFormat", "<VTKFile", "<Xdmf", "<dolfin><mesh >", "4 Mesh", "MeshVersionFormatted 2"),
    *("CITIFILE A", "TRACE: A"),
]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("title", [[], [["Line 4"], [], ["by", "A. N."], ["of\n*NODE\n"]]])
def test_no_name_makes_a_table_something_else(separator, title, tmp_path):
    for name in [*KEYWORDS, *(f"a\n{word}\nb" for word in KEYWORDS)]:
        rows = [*title, ["case", "mode_3_hz", "remark"], ["ok", 66100], [], [name, 66000, name]]
        with (tmp_path / "cases.csv").open("w", newline="") as file:
            csv.writer(file, delimiter=separator).writerows(rows)
        assert recognise(tmp_path / "cases.csv").name == "CSV", name


@pytest.mark.parametrize("word", ["/PREP7", "GRID 5 by 5", "Begin bulk", "DMIG", "see <Xdmf>"])
def test_no_title_makes_a_deck_or_a_matrix_something_else(word, tmp_path):
    files = {
        "Abaqus": f"*Heading\n{word}\n*NODE\n1, 0., 0., 0.\n",
        "Harwell-Boeing": f"{word}\n3 1 1 1\nRSA 1 1 1 0\n(1I9) (1I9) (1E9.2)\n",
        "VTK": f"# vtk DataFile Version 2.0\n{word}\nASCII\n",
        "VTU": f'<?xml version="1.0"?>\n<!--\n{word}\n-->\n<VTKFile>',
    }
    for name, content in files.items():
        assert recognise(saved(tmp_path / "file", content)).name == name


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("ID PLATE,MODES\nPARAM,AUTOSPC,YES\nGRID,1,,0.,0.,0.\n", "Nastran"),
        ('$ a 5" disc\n"\nGRID           1\n', "Nastran"),
        ("ANTYPE,MODAL\n/PREP7\nET,1,185\n", "ANSYS archive"),
        ("** Plate, clamped, mm\n*NODE, NSET=ALL\n1, 0., 0.\n", "Abaqus"),
    ],
)
def test_commands_with_commas_are_no_table(content, name, tmp_path):
    assert recognise(saved(tmp_path / "file", content)).name == name


def test_a_med_mesh_is_no_saved_model(tmp_path):
    with h5py.File(tmp_path / "mesh.h5", "w") as file:
        file.create_group("ENS_MAA")
    with pytest.raises(InputError, match=r"a mesh \(MED\), not a saved model"):
        recognise(tmp_path / "mesh.h5", Kind.MODEL)


def test_info_describes_a_dof_map_and_names_a_table_of_cases(cli, tmp_path):
    facts = cli("info", saved(tmp_path / "rows.dof", "1.1\n1.2\n2.1\n"), "--json").json
    assert (facts["format"], facts["rows"], facts["nodes"]) == ("CalculiX", 3, 2)
    assert "--cases" in cli("info", saved(tmp_path / "t.csv", "case,mode_3_hz\na,5\n")).err


def test_no_sample_is_unknown(samples):
    for path in samples.glob("*/*/*"):
        try:
            recognise(path)
        except InputError as error:
            assert "is not read" in str(error)


def test_other_text_with_numbers_is_not_blamed_for_its_commas(cli, tmp_path):
    mesh = "SomeMeshVersion 2\nDimension 3\nVertices\n9\n" + "0.5 0 1 7\n" * 9
    assert "unknown format" in cli("info", saved(tmp_path / "part.mesh", mesh)).err


def test_info_shows_the_factors_of_a_fitted_model(cli, tmp_path):
    deck = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n*ELEMENT,TYPE=C3D4,ELSET=P\n1,1,2,3,4\n"
    deck += "*MATERIAL,NAME=S\n*ELASTIC\n2e11,0.3\n*DENSITY\n6000\n"
    deck += "*SOLID SECTION,ELSET=P,MATERIAL=S\n*BOUNDARY\n1,1,3\n2,1,3\n3,1,3\n4,1,2\n"
    (tmp_path / "part.inp").write_text(deck)
    hz = cli("modes", tmp_path / "part.inp", "-n", "1", "--json").json["frequencies_hz"][0]
    job = f'[deck]\nfile = "part.inp"\n[[target]]\nmode = 1\nhz = {0.99 * hz}\n'
    job += '[[parameter]]\nmaterial = "S"\nproperty = "stiffness"\n'
    job += "[measurements]\nsame_mesh = true\n"
    (tmp_path / "job.toml").write_text(job)
    assert cli("run", tmp_path / "job.toml", "-o", tmp_path).status == 0
    (fitted,) = cli("info", tmp_path / "model.h5", "--json").json["fitted"]
    assert abs(fitted["factor"] - 0.99**2) < 2e-3
    assert f"{fitted['factor']:.5g}" in cli("info", tmp_path / "model.h5").out
