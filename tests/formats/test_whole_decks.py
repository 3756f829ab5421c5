"""Block-centred grids, edits, multipliers and binary files, against values worked out by hand."""

import gzip
import sys

import numpy as np
import pytest
from grids import grdecl, layers
from hypothesis import given, settings
from hypothesis import strategies as st

import spdesampler as spde
from spdesampler import AccuracyWarning, InputError, Mesh
from spdesampler.formats.grdecl import read_keywords
from spdesampler.formats.pillars import Pinch, is_block_centred, pinch_options
from spdesampler.mesh.deck import read_flow

pytestmark = pytest.mark.filterwarnings("error::spdesampler.AccuracyWarning")
HEAD = "RUNSPEC\nDIMENS\n2 1 3 /\nGRID\n"
SIZES = "DX\n6*10 /\nDY\n6*5 /\nDZ\n6*2 /\nTOPS\n2*100 /\n"
ROCK = f"{HEAD}PERMX\n1 2 3 4 5 6 /\n"
BOX = Mesh.box((20, 5, 6), (2, 1, 3))


@pytest.fixture
def saved(tmp_path):
    def save(text, name="CASE.DATA"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "sizes",
    [
        "DX\n10 30 10 30 10 30 /\nDY\n6*5 /\nDZ\n2*1 2*2 2*4 /\nTOPS\n2*100 2*101 2*103 /",
        "DX\n10 30 /\nDY\n2*5 /\nDZ\n2*1 2*2 2*4 /\nTOPS\n2*100 /",
        "DXV\n10 30 /\nDYV\n5 /\nDZV\n1 2 4 /\nDEPTHZ\n6*100 /",
        "DXV\n5 15 /\nEQUALS\nDY 5 /\nTOPS 100 4* 1 1 /\nDZ 1 /\nDZ 2 4* 2 3 /\n/\n"
        "MULTIPLY\nDX 2 /\nDZ 2 4* 3 3 /\n/",
        "BOX\n1 2 1 1 1 1 /\nTOPS\n2*100 /\nDX\n10 30 /\nENDBOX\nDYV\n5 /\nDZV\n1 2 4 /",
    ],
)
def test_every_spelling_of_a_block_centred_grid_gives_the_same_cells(saved, sizes):
    mesh = Mesh.read(path := saved(f"{HEAD}{sizes}\n"))
    assert is_block_centred(read_keywords(path))
    assert mesh.volumes == pytest.approx([50, 150, 100, 300, 200, 600])
    assert np.allclose(mesh.centers, [(x, 2.5, z) for z in (100.5, 102, 105) for x in (5, 25)])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 9), min_size=12, max_size=12))
def test_blocks_are_flat_whatever_their_tops(tmp_path_factory, numbers):
    dz, tops = np.reshape(numbers[:8], (2, 4)), np.array(numbers[8:])
    path = tmp_path_factory.getbasetemp() / "STEPS.DATA"
    text = f"DZ\n{' '.join(map(str, dz.ravel()))} /\nTOPS\n{' '.join(map(str, tops))} /\n"
    path.write_text(f"DIMENS\n2 2 2 /\nDXV\n1 2 /\nDYV\n3 4 /\n{text}")
    mesh = Mesh.read(path)
    assert mesh.volumes == pytest.approx((dz * [3, 6, 4, 8]).ravel())
    assert mesh.centers[:, 2] == pytest.approx((tops + dz.cumsum(axis=0) - dz / 2).ravel())


def test_depthz_gives_the_depth_of_each_pillar(saved):
    mesh = Mesh.read(saved(f"{HEAD}DXV\n2*1 /\nDYV\n1 /\nDZV\n3*2 /\nDEPTHZ\n0 1 4 2 3 6 /\n"))
    assert mesh.centers[:, 2] == pytest.approx([2.5, 4.5, 4.5, 6.5, 6.5, 8.5])


@pytest.mark.parametrize(
    "keywords, expected",
    [
        ("MULTNUM\n1 2 1 2 1 1 /\nMULTIREG\nPERMX 10 2 M /\n/", [1, 20, 3, 40, 5, 6]),
        ("FLUXNUM\n3*1 3*2 /\nMULTNUM\n6*1 /\nADDREG\nPERMX 1 1 /\n/", [2, 3, 4, 4, 5, 6]),
        (
            "GRIDOPTS\nYES 2 /\nFLUXNUM\n6*2 /\nMULTNUM\n5*1 2 /\nEQUALREG\nPERMX 9 2 /\n/",
            [1, 2, 3, 4, 5, 9],
        ),
        ("PORO\n6*.5 /\nOPERNUM\n1 5*2 /\nCOPYREG\nPORO PERMX 1 O /\n/", [0.5, 2, 3, 4, 5, 6]),
        ("PORO\n6*.5 /\nOPERATE\nPERMX 4* 1 1 SLOG PORO 1 2 /\n/", [100, 100, 3, 4, 5, 6]),
        ("OPERATE\nWORK1 6* INV PERMX /\nPERMX 6* MULTIPLY WORK1 /\n/", [1] * 6),
        ("OPERNUM\n4*1 2*2 /\nOPERATER\nPERMX 2 POLY PERMX 2 2 /\n/", [1, 2, 3, 4, 55, 78]),
        ("COPYBOX\nPERMX 1 2 1 1 1 2 1 2 1 1 2 3 /\n/", [1, 2, 1, 2, 3, 4]),
        ("RPTGRID\nPERMX PORO /\nJFUNC\nWATER 22 /\nPROPS\nINCLUDE\ngone /", [1, 2, 3, 4, 5, 6]),
    ],
)
def test_edits_are_applied(saved, keywords, expected):
    assert spde.io.read_permeability(saved(f"{ROCK}{keywords}\n"), BOX) == pytest.approx(expected)


@pytest.mark.parametrize(
    "keywords, expected",
    [
        ("PERMX\n1 2 /", [1, 2, 1, 2, 1, 2]),
        ("PERMX\n1 2 3 3* /", [1, 2, 3, 2, 3, 2]),
        ("EQUALS\nPERMX 7 4* 1 1 /\n/\nMULTIPLY\nPERMX 2 4* 2 2 /\n/", [7, 7, 14, 14, 7, 7]),
    ],
)
def test_lower_layers_default_to_the_layer_above(saved, keywords, expected):
    assert read_flow(saved(f"{HEAD}{keywords}\n"), BOX)[0].tolist() == expected


def test_one_layer_outside_a_deck_is_taken_for_another_grids_file(saved):
    with pytest.raises(InputError, match="2 values for 6 cells"):
        read_flow(saved("PERMX\n1 2 /\n"), BOX)


def test_ntg_acts_along_the_layers(saved):
    k, multipliers = read_flow(saved(f"{ROCK}NTG\n.5 0 4*1 /\nMULTX\n6*1 /\n"), BOX)
    assert (k[:3].tolist(), multipliers) == ([[0.5, 0.5, 1], [0, 0, 0], [3, 3, 3]], None)
    k, sides = read_flow(saved(f"{ROCK}NTG\n6*.5 /\nMULTZ\n6*.1 /\n"), Mesh.box((1, 1), (2, 3)))
    assert (k[1].tolist(), sides[1].tolist()) == ([1, 2], [1, 1, 1, 0.1])


FAULTS = "FAULTS\n'F1' 1 1 1 1 1 1 X /\nF2 2 2 1 1 1 1 I- /\n'Long fault' 1 1 1 1 2 2 Z+ /\n/\n"


@pytest.mark.parametrize(
    "keywords, expected",
    [
        ("MULTFLT\nF1 .5 /\nF1 .2 /\n/", {(0, 1): 0.2}),
        ("MULTFLT\n'F*' .5 /\n/\nMULTFLT\nf2 0 /\n/", {(0, 1): 0.5, (1, 0): 0}),
        ("MULTFLT\nF1 .5 /\n/\nEDIT\nMULTFLT\nF1 .1 /\nF1 .5 /\n/", {(0, 1): 0.25}),
        ("MULTFLT\n'Long fau' 3 /\n/\nMULTZ\n2*1 2 3*1 /", {(2, 5): 6}),
        ("MULTY-\n5*1 .1 /\nMULTY-\n5*1 .5 /", {(5, 2): 0.5}),
        ("MULTX\n.5 5*1 /\nEDIT\nMULTX\n.1 5*1 /\nMULTX\n.5 5*1 /", {(0, 1): 0.25}),
        ("MULTZ\n.5 1 .1 3*1 /\nACTNUM\n2*1 0 3*1 /\nPINCH\n5 /", {(0, 5): 0.5}),
        ("MULTZ\n.5 1 .1 3*1 /\nACTNUM\n2*1 0 3*1 /\nPINCH\n5 3* ALL /", {(0, 5): 0.1}),
    ],
)
def test_multipliers_lie_on_their_sides(saved, keywords, expected):
    _, sides = read_flow([saved(ROCK), saved(f"{FAULTS}{keywords}\n", "faults.inc")], BOX)
    assert {tuple(at): sides[tuple(at)] for at in np.argwhere(sides != 1).tolist()} == expected


def test_a_further_file_goes_on_after_the_end_of_a_deck(saved):
    deck = saved(f"{ROCK}BOX\n1 1 1 1 1 1 /\nPROPS\nEND\n")
    assert read_flow([deck, saved("PERMX\n6*9 /\n", "k.inc")], BOX)[0].tolist() == [9] * 6


@pytest.mark.parametrize(
    "keywords, message",
    [
        ("MULTREGT\n1 2 0.1 /\n/", "does not apply MULTREGT"),
        ("EDIT\nEQUALS\nTRANZ 0 /\n/", "does not apply TRANZ"),
        ("PINCH\n.1 2* ALL /", "item 4 of PINCH"),
        ("NGT\n6*.5 /", r"not known.*NGT \(CASE.DATA, line 7\)"),
    ],
)
def test_what_is_not_applied_is_named(saved, keywords, message):
    with pytest.warns(AccuracyWarning, match=message):
        read_flow(saved(f"{ROCK}{keywords}\n"), BOX)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ("MULTFLT\nF9 .1 /\n/", "line 8: MULTFLT names 'F9'"),
        ("FAULTS\nF 1 2 1 1 1 1 X /\n/\nMULTFLT\nF .1 /\n/", "line 8: the two I bounds"),
        ("FAULTS\nF 1 1 1 1 1 1 /\n/\nMULTFLT\nF .1 /\n/", "line 8: a fault's face"),
        ("MULTX\n1 -1 4*1 /", "negative.*I=2, J=1, K=1"),
        ("ADD\nPERMX -2 /\n/", "permeability is negative"),
        ("MULTIPY\nPERMX 2 /\n/", "line 8: MULTIPY changes PERMX"),
        ("OPERATE\nPERMX 6* SQRT PERMX /\n/", "line 8: OPERATE needs one of"),
        ("ADD\nPERMX -9 4* 2 2 /\n/\nOPERATE\nPERMX 6* LOGE PERMX /\n/", "no PERMX for 2"),
    ],
)
def test_doubtful_rock_is_refused(saved, keywords, message):
    with pytest.raises(InputError, match=message):
        read_flow(saved(f"{ROCK}{keywords}\n"), BOX)


@pytest.mark.parametrize(
    "keywords, message",
    [
        (f"{SIZES}CARFIN\nL 1 1 1 1 1 1 2 2 2 /\nENDFIN", "line 13: CARFIN"),
        ("INRAD\n.1 /\nDRV\n2*1 /", "line 5: INRAD .a radial grid"),
        (f"{SIZES}NUMRES\n2 /", "line 13: NUMRES"),
        (f"{SIZES}DUALPORO", "line 13: DUALPORO"),
        (f"{SIZES}EQUALS\nDX 3 1 1 1 1 2 2 /\n/", "line 13: DX differs.*I=1, J=1, K=2"),
        (f"{SIZES}DZV\n1 -1 1 /", "line 13: DZ is missing or negative"),
        (f"{SIZES}DZV\n1 1 /", "line 13: DZV has 2 values"),
        (f"{SIZES}SHIFT\nTOPS 5 /\n/", "line 14: SHIFT changes TOPS"),
        (SIZES.split("TOPS")[0], "lacks TOPS"),
        (f"MULTIPLY\nZCORN 2 /\n/\n{grdecl(layers(2, 1, 3))}", "line 6: MULTIPLY changes ZCORN"),
        ("GDFILE\n'CASE.DATA' /", "line 5: .* includes itself"),
        ("INCLUDE\n'$GRID/a.inc' /", "line 5: .*PATHS"),
    ],
)
def test_a_grid_that_we_cannot_honour_is_refused_by_name_and_line(saved, keywords, message):
    with pytest.raises(InputError, match=message):
        Mesh.read(saved(f"{HEAD}{keywords}\n"))


def test_a_fault_in_a_later_section_stops_only_who_needs_that_section(saved):
    path = saved(f"{ROCK}REGIONS\nSATNUM\n6*1 /\nINCLUDE\n'gone.inc' /\n")
    with pytest.raises(InputError, match=r"gone\.inc"):
        spde.io.read_property(path, BOX, "SATNUM")


def test_pinch_is_in_the_grids_unit(saved):
    keywords = read_keywords(saved("FIELD\nGRIDUNIT\nMETRES /\nPINCH\n1 NOGAP 10 /\n"))
    assert pinch_options(keywords) == Pinch(0.3048, False, 3.048)
    assert pinch_options(read_keywords(saved("PINCHOUT\n"))) == Pinch(0.001)


def test_a_grid_in_another_unit_than_its_deck_is_told(saved):
    with pytest.warns(AccuracyWarning, match="grid is in feet.*deck is in metres"):
        assert Mesh.read(saved(f"{HEAD}GRIDUNIT\nFEET /\n{SIZES}")).volumes[0] == pytest.approx(100)


def test_minpv_removes_the_same_cells_on_a_map_in_another_unit(saved):
    units = "GRIDUNIT\nFEET /\nMAPUNITS\nMETRES /\nMAPAXES\n0 1 0 0 1 0 /\n"
    rock = "PORO\n.2 .01 /\nMINPV\n1 /\nPERMX\n2*5 /\n"
    path = saved(grdecl(layers(2, 1, 1), step=(10, 10)) + units + rock)
    with pytest.warns(AccuracyWarning, match="MAPUNITS"):
        mesh = Mesh.read(path, coordinates="map")
    assert read_flow(path, mesh)[0].tolist() == [5]


def egrid_arrays(**changes):
    """Three cells of 10 × 10 × 1 in a row; the second is inactive, and x points north."""
    arrays = {
        "FILEHEAD": np.zeros(100, np.int32),
        "MAPAXES": np.array([490, 900, 500, 900, 500, 950], np.float32),
        "GRIDUNIT": ["METRES  ", "        "],
        "GRIDHEAD": np.array([1, 3, 1, 1] + [0] * 96, np.int32),
        "COORD": np.ravel([(x, y, 0, x, y, 1) for y in (0.0, 10) for x in (0, 10, 20, 30)]),
        "ZCORN": layers(3, 1, 1).ravel().astype(np.float32),
        "ACTNUM": np.array([1, 0, 1], np.int32),
        "ENDGRID": np.empty(0, np.int32),
    }
    return [(f"{name:8}", values) for name, values in (arrays | changes).items()]


@pytest.fixture
def resfo():
    return pytest.importorskip("resfo")


@pytest.mark.parametrize("name", ["A.EGRID", "A.FEGRID", "a.egrid.gz", "export"])
def test_egrid_gives_the_cells_and_the_map(tmp_path, resfo, name):
    path = tmp_path / name
    form = resfo.Format.FORMATTED if name == "A.FEGRID" else resfo.Format.UNFORMATTED
    resfo.write(path, egrid_arrays(), form)
    if name.endswith("gz"):
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert np.allclose(Mesh.read(path, coordinates="map").centers[:, :2], [(495, 905), (495, 925)])


@pytest.mark.parametrize("record", ["'A.EGRID' /", "a /", "'A.EGRID' 'U' /", "A.EGRID U/"])
def test_a_deck_may_take_its_grid_and_arrays_from_binary_files(tmp_path, saved, resfo, record):
    resfo.write(tmp_path / "A.EGRID", egrid_arrays())
    resfo.write(tmp_path / "k.bin", [("PERMX   ", np.array([4.0, 5, 6]))])
    path = saved(f"RUNSPEC\nDIMENS\n3 1 1 /\nGRID\nGDFILE\n{record}\nIMPORT\n'k.bin' /\n")
    assert read_flow(path, Mesh.read(path))[0].tolist() == [4, 6]


def test_an_egrid_takes_its_properties_from_the_init_beside_it(tmp_path, resfo):
    resfo.write(path := tmp_path / "A.EGRID", egrid_arrays())
    with pytest.raises(InputError, match=r"A\.INIT is not beside it"):
        read_flow(path, Mesh.read(path))
    head = np.array([0, 0, 1, 0, 0, 0, 0, 0, 3, 1, 1, 2], np.int32)
    arrays = {"INTEHEAD": head, "PORV": [9.0, 0, 9], "PERMX": [4.0, 6], "TRANX": [0.0, 0]}
    resfo.write(tmp_path / "A.INIT", [(f"{name:8}", np.array(a)) for name, a in arrays.items()])
    with pytest.warns(AccuracyWarning, match="does not list MULTX"):
        read_flow(path, Mesh.read(path))
    arrays["MULTX"] = [1.0, 1]
    resfo.write(tmp_path / "A.INIT", [(f"{name:8}", np.array(a)) for name, a in arrays.items()])
    assert read_flow(path, Mesh.read(path))[0].tolist() == [4, 6]
    assert read_flow(tmp_path / "A.INIT", Mesh.box((3, 1), (3, 1)))[0].tolist() == [4, 0, 6]


def test_a_truncated_egrid_is_never_a_grid(tmp_path, resfo):
    resfo.write(path := tmp_path / "A.EGRID", egrid_arrays())
    whole = path.read_bytes()
    for size in range(24, len(whole), 12):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            Mesh.read(path)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"LGR": ["WELL    "]}, "local grid refinement"),
        ({"GRIDHEAD": np.array([1, 3, 1, 1] + [0] * 22 + [1], np.int32)}, "radial"),
        ({"FILEHEAD": np.array([3, 2007, 0, 0, 0, 1], np.int32)}, "dual porosity"),
        ({"ZCORN": np.zeros(8)}, "ZCORN has 8 values"),
    ],
)
def test_an_egrid_that_we_cannot_honour_is_refused(tmp_path, resfo, changes, message):
    resfo.write(tmp_path / "A.EGRID", egrid_arrays(**changes))
    with pytest.raises(InputError, match=message):
        Mesh.read(tmp_path / "A.EGRID")


def test_without_resfo_the_message_says_how_to_get_it(tmp_path, resfo, monkeypatch):
    resfo.write(tmp_path / "A.EGRID", egrid_arrays())
    monkeypatch.setitem(sys.modules, "resfo", None)
    with pytest.raises(InputError, match=r"pip install 'spdesampler\[reservoir\]'"):
        Mesh.read(tmp_path / "A.EGRID")


@pytest.mark.parametrize(
    "limit, text, message",
    [
        ("grdecl.MAX_KEYWORDS", "ECHO\n" * 30, "line 22: there are over 20 keywords"),
        ("scanner._MAX_LOOSE", "PORO\n" + "1 /\n" * 30, "line 23: over 20 lines"),
        ("grdecl._MAX_REPEATED", "INCLUDE\nlong.inc /\n" * 9, "again and again"),
    ],
)
def test_endless_files_are_refused_early(saved, monkeypatch, limit, text, message):
    monkeypatch.setattr(f"spdesampler.formats.{limit}", 20)
    saved(" " * 1000, "long.inc")
    with pytest.raises(InputError, match=message):
        Mesh.read(saved(text))
