"""A deck means to us what it means to a simulator, or we say what we left."""

import warnings

import numpy as np
import pytest
from grids import grdecl, layers

import spdesampler as spde
from spdesampler import AccuracyWarning, Hierarchy, InputError, Mesh

pytestmark = pytest.mark.filterwarnings("error::spdesampler.AccuracyWarning")
ROW = grdecl(layers(4, 1, 1), step=(10, 10))
"""Four cells of 100 each."""


@pytest.fixture
def saved(tmp_path):
    def save(text, name="model.grdecl"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


REMOVALS = [
    "ACTNUM\n1 0 1 1 /",
    "PORO\n.2 0 .2 .2 /",
    "PORO\n4*.2 /\nEQUALS\nPORO 0 2 2 1 1 1 1 /\n/",
    "PORO\n4*.2 /\nNTG\n1 0 1 1 /",
    "PORO\n.2 .09 .2 .11 /\nMINPV\n10 /",
    "MINPORV\n10 /\nPORO\n4*.2 /\nMULTPV\n1 .4 1 1 /",
    "PORO\n4*.2 /\nMINPVV\n0 21 19 0 /",
    "PORO\n4*.2 /\nEDIT\nMULTIPLY\nPORV 0 2 2 1 1 1 1 /\n/",
    # 20 ft³ are 3.56 barrels.
    "FIELD\nPORO\n.2 .19 .2 .2 /\nMINPV\n3.5 /",
]


@pytest.mark.parametrize("removal", REMOVALS)
def test_cells_without_pore_volume_are_removed(saved, removal):
    path = saved(f"{ROW}PERMX\n5 -999 7 8 /\n{removal}\n")
    mesh = Mesh.read(path)
    assert mesh.cartesian[1].tolist() == [0, 2, 3]
    assert spde.io.read_permeability(path, mesh).tolist() == [5, 7, 8]
    for whole in (Mesh.box((40, 10, 1), (4, 1, 1)), Mesh.read(saved(ROW, "grid.grdecl"))):
        assert spde.io.read_permeability(path, whole).tolist() == [5, 0, 7, 8]


@pytest.mark.parametrize(
    "keywords, message",
    [
        ("MINPV\n10 /", "MINPV needs PORO"),
        ("PORO\n4*.2 /\nMULTIREG\nPORO 0 1 M /\n/", "MULTIREG changes PORO"),
    ],
)
def test_a_removal_that_cannot_be_done_is_told(saved, keywords, message):
    with pytest.warns(AccuracyWarning, match=message):
        assert Mesh.read(saved(f"{ROW}{keywords}\n")).n_cells == 4


@pytest.mark.parametrize(
    "keywords, name",
    [
        ("MULTX\n1 .1 1 1 /", "MULTX"),
        ("EQUALS\n'MULTZ-' 0.5 /\n/", "MULTZ-"),
        ("NTG\n4*.5 /", "NTG"),
        ("PERMXY\n4*2 /", "PERMXY"),
        ("MULTFLT\nF1 0.1 /\n/", "MULTFLT"),
        ("NNC\n1 1 1 4 1 1 5. /\n/", "NNC"),
        ("EDIT\nMULTIPLY\nTRANX 2 /\n/", "TRANX"),
        ("DUALPORO", "DUALPORO"),
        ("NTG\n4*1 /\nMULTX\n4*1 /\nMULTFLT\n/\nPORO\n4*.2 /", None),
    ],
)
def test_keywords_that_would_change_the_flow_are_named(saved, keywords, name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spde.io.read_permeability(saved(f"PERMX\n4*5 /\n{keywords}\n"), Mesh.box((4, 1), (4, 1)))
    assert [str(w.message).split("not ")[-1] for w in caught] == [f"{name}."] * bool(name)


def test_permeabilities_may_be_named_by_i_j_k(saved):
    path = saved("PERMI\n2*9 /\nCOPY\nPERMI PERMJ /\n/\nPERMK\n1 2 /\n")
    k = spde.io.read_permeability(path, Mesh.box((1, 1, 1), (2, 1, 1)))
    assert k.tolist() == [[9, 9, 1], [9, 9, 2]]


def test_a_vertical_section_uses_permz(saved):
    values, mesh = "PERMX\n4*9 /\nPERMY\n4*8 /\nPERMZ\n4*1 /\n", Mesh.box((1, 1), (2, 2))
    for dimensions, expected in (("2 2 1", [9, 8]), ("2 1 2", [9, 1]), ("1 2 2", [8, 1])):
        path = saved(f"DIMENS\n{dimensions} /\n{values}")
        assert spde.io.read_permeability(path, mesh)[0].tolist() == expected
    with pytest.warns(AccuracyWarning, match="PERMZ was not used"):
        spde.io.read_permeability(saved(values), mesh)


@pytest.mark.parametrize("name", ["CASE.DATA", "grid.inc", "export.txt"])
def test_a_deck_is_read_under_any_name(saved, name):
    saved("PERMX\n4*5 /\n", "rock/k.inc")
    tail = "INCLUDE\n'$R/k.inc' /\nPROPS\nTRACER\n 4B WAT /\n/\nREGIONS\nSATNUM\n4*2 /\n"
    mesh = Mesh.read(path := saved(f"RUNSPEC\nPATHS\n'R' 'rock' /\n/\nGRID\n{ROW}{tail}", name))
    assert spde.io.read_permeability(path, mesh).tolist() == [5] * 4
    assert spde.io.read_property(path, mesh, "SATNUM").tolist() == [2] * 4


TURNED = f"{ROW}MAPAXES\n490 900 500 900 500 950 /\n"
"""The grid's x points north and its y west."""


def test_mapaxes_is_applied_on_request(saved):
    mesh = Mesh.read(saved(TURNED), coordinates="map")
    assert np.allclose(mesh.centers, [(495, y, 0.5) for y in (905, 915, 925, 935)])
    assert mesh.side(2).center == pytest.approx([495, 940, 0.5])
    own = Mesh.read(saved(TURNED), coordinates="grid")
    assert Hierarchy.refine(own, 1)[0].locate([15, 5, 0.5]) == [1]
    with pytest.raises(InputError, match="'map', 'grid'"):
        Mesh.read(saved(TURNED), coordinates="utm")


def test_points_on_a_grid_with_unapplied_mapaxes_are_told(saved):
    with pytest.warns(AccuracyWarning, match="MAPAXES.*coordinates='map'"):
        Hierarchy.refine(Mesh.read(saved(TURNED)), 1)[0].locate([15, 5, 0.5])
    for text in (f"{ROW}MAPAXES\n0 9 0 0 9 0 /\n", f"{TURNED}GRIDUNIT\n'METRES' 'MAP' /\n"):
        assert Hierarchy.refine(Mesh.read(saved(text)), 1)[0].locate([15, 5, 0.5]) == [1]


def test_a_map_in_other_units_scales_the_whole_grid(saved):
    path = saved(f"{TURNED}MAPUNITS\nMETRES /\nGRIDUNIT\nFEET /\n")
    with pytest.warns(AccuracyWarning, match="0.3048"):
        assert Mesh.read(path, coordinates="map").volumes == pytest.approx([100 * 0.3048**3] * 4)
