import gzip

import numpy as np
import pytest
from grids import grdecl, layers
from hypothesis import given, settings
from hypothesis import strategies as st

import spdesampler as spde
from spdesampler import io

SQUARE, CUBE = spde.Mesh.box((2, 2), (2, 2)), spde.Mesh.box((2, 1, 2), (2, 1, 2))
K = [1200.5, 0.0015, 640, 88.5]


@pytest.mark.parametrize(
    "text",
    [
        "1200.5\n0.0015\n640\n88.5",
        "1200.5 0.0015 640\n88.5\n",
        "1200.5, 0.0015, 640, 88.5,\n",
        "1.2005D+03\t1.5d-3\r\n\r\n6.4E2\t88.5\r\n",
        "1200,5\n0,0015\n640\n88,5\n",
        "1200,5 0,0015\n640,0 88,5\n",
        "Layer 1 of 85\n\n1200.5 0.0015\n640 88.5\n",
        "Permeability in mD\n1200.5 0.0015 640\n88.5\n",
        "# exported\nK [mD]\n1200.5\n0.0015\n640\n88.5\n",
        "sep=;\nCell;Perm (mD);Zone\n1;1.200,5;A\n2;0,0015;A\n;;\n3;640;B\n4;88,5;B\n",
        ',k\n0,"1,200.5"\n1,0.0015\n2,640\n3,88.5\n',
        "i,j,k\n1,1,1200.5\n1,2,640\n2,1,0.0015\n2,2,88.5\n",
        "x y perm\n1.5 1.5 88.5\n0.5 0.5 1200.5\n0.5 1.5 640\n1.5 0.5 0.0015\n",
        "-- top\npermx\n1200.5 .0015 1*640 88.5/\n",
        "1200.5\n0.0015\n640\n88.5".encode("utf-16"),
        gzip.compress(b"1200.5 0.0015 640 88.5", mtime=0),
    ],
    ids=range(16),
)
def test_permeability_is_the_same_in_every_form(save, text):
    assert io.read_permeability(save(text), SQUARE).tolist() == K


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,5\n3,5\n4,5\n", "line 1: '1,5' is ambiguous"),
        ('k\n"1,200"\n"3,400"\n5\n6\n', "line 2: '1,200' is ambiguous"),
        ("id;k\n1;1.200\n2;340\n3;5\n4;6\n", "line 2: '1.200' is ambiguous"),
        ("id;k\n1;1.25\n2;3,5\n3;5\n4;6\n", "line 3: '3,5' is ambiguous"),
        ("1 5.5\n2 6.5\n3 7.5\n4 8.5\n", "number the rows"),
        ("k\nNaN\n2\n3\n4\n", "line 2: 'NaN'"),
        ("k\n1\n2\n3_0\n4\n", "line 4: '3_0'"),
        ("kx,ky\n#DIV/0!,1\n2,2\n3,3\n4,4\n", "line 2: '#DIV/0!'"),
        ("kx,ky\n1,1\n2,\n3,3\n4,4\n", "line 3: a value is missing"),
        ("a,b\n1,1\n2,2\n3,3\n4,4\n", "'a', 'b'. Name them k, or kx, ky"),
        ("Upscaled permeability\n5 1\n2 2\n3 3\n4 4\n", "Name them"),
        ("1\n2\n3\n", "3 values.*4 cells"),
        ("1\n2\n-3\n4\n", "not negative: entry 2"),
        ("", "no rows of numbers"),
    ],
)
def test_doubtful_permeability_is_refused(save, text, message):
    with pytest.raises(spde.InputError, match=message):
        io.read_permeability(save(text), SQUARE)


def test_components_go_by_their_names(save):
    path = save("KY;kx\n" + "".join(f"{i},5;{i}\n" for i in range(1, 5)))
    assert io.read_permeability(path, SQUARE).tolist() == [[i, i + 0.5] for i in range(1, 5)]
    assert io.read_property(path, SQUARE, "kx").tolist() == [1, 2, 3, 4]


def test_arrays_have_x_last(tmp_path):
    mesh, path = spde.Mesh.box((1, 1), (4, 3)), tmp_path / "k.npy"
    k = np.arange(1.0, 25).reshape(12, 2)
    for saved, expected in [
        (k, k),
        (k.T, k),
        (k.reshape(3, 4, 2), k),
        (k[:, 0].reshape(3, 4), k[:, 0]),
    ]:
        np.save(path, saved)
        np.testing.assert_array_equal(io.read_permeability(path, mesh), expected)
    for saved, message in [(np.ones((4, 3)), "transpose"), (np.array([{}]), "objects")]:
        np.save(path, saved)
        with pytest.raises(spde.InputError, match=message):
            io.read_permeability(path, mesh)
    np.save(path, k)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(spde.InputError, match="truncated"):
        io.read_permeability(path, mesh)


def test_edits_are_applied_in_order(save):
    text = """
    PERMX
     2*10 2*20 /
    COPY
     'PERMX' 'PERMY' /
     permx permz /
    /
    MULTIPLY
     PERMZ 0.5 /
     PERMZ 4 1 1 2* 2 2 /
     PERMY 3 /  the box of the record before
    /
    BOX
     2 2 1 1 1 2 /
    PERMX
     7 1* /
    ADD
     PERMY 1 /
    /
    ENDBOX
    MAXVALUE
     PERMY 50 /
    /
    """
    expected = [[10, 10, 5], [7, 11, 5], [20, 50, 40], [20, 21, 10]]
    assert io.read_permeability(save(text), CUBE).tolist() == expected


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("MULTIREG\n PERMX 2 1 /\n/", "line 4: MULTIREG changes PERMX"),
        ("OPERATE\n PERMX 6* MULTA PORO 2 1 /\n/", "OPERATE changes PERMX"),
        ("MULTIPY\n 'PERMX' 2 /\n/", "MULTIPY changes PERMX"),
        ("COPY\n PERMY PERMZ /\n/", "uses PERMY before"),
        ("MULTIPLY\n PERMX 2 /\nCOPY\n PERMX PERMY /\n/", "ends MULTIPLY before COPY"),
        ("MULTIPLY\n PERMX 2 1 3 1 1 1 1 /\n/", "outside the grid"),
        ("PERMZ\n4*1 /", "does not define PERMY"),
        ("PERMY\n3*1 /", "line 3: PERMY has 3 values for 4 cells"),
        ("PERMY\n1,5 2 3 /", "line 4: '1,5'"),
        (
            "PERMY\n3*1 1* /\nPERMZ\n4*1 /",
            "no PERMY for 1 active cells; the first is I=2, J=1, K=2",
        ),
        ("PERMY 4*1 / PERMZ 4*1 /", "same line"),
        ("SPECGRID\n1 2 2 /", "is for a grid of"),
    ],
)
def test_edits_are_never_ignored(save, more, message):
    with pytest.raises(spde.InputError, match=message):
        io.read_permeability(save("PERMX\n4*1 /\n" + more), CUBE)


def test_multipliers_of_transmissibility_draw_a_warning(save):
    with pytest.warns(spde.AccuracyWarning, match="MULTZ"):
        io.read_permeability(save("PERMX\n4*1 /\nEQUALS\nMULTZ 0 /\n/"), CUBE)


@pytest.mark.parametrize("text", ["PERMX\n1 0 3 4 /", "PERMX\n1 3 4 /", "1 0 3 4", "1 3 4"])
def test_values_may_cover_all_cells_or_the_active_ones(save, text):
    mesh = spde.Mesh.read(save(grdecl(layers(2, 1, 2), [1, 0, 1, 1]), "grid.grdecl"))
    assert io.read_permeability(save(text), mesh).tolist() == [1, 3, 4]


def test_missing_keyword_lists_the_others(save):
    with pytest.raises(spde.InputError, match=r"not define NTG.*PORO"):
        io.read_property(save("PORO\n4*0.2 /\n"), CUBE, "ntg")


real = st.floats(-1e7, 1e7).map(lambda x: f"{x:.5e}")


@pytest.mark.filterwarnings("ignore:.*may number the rows")
@settings(max_examples=200)
@given(
    rows=st.lists(st.lists(real, min_size=4, max_size=4), min_size=1, max_size=4),
    form=st.sampled_from([(",", "."), (", ", "."), *((d, m) for d in ";\t |" for m in ".,")]),
    header=st.sampled_from([None, "x y value std", "X Y Value SD", "Easting Northing lnK sigma"]),
    title=st.sampled_from(["", "Wells of Brønn, 2024", "# exported"]),
    labels=st.booleans(),
    exponent=st.sampled_from("eEdD"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_measurements_are_the_same_in_every_form(
    tmp_path_factory, rows, form, header, title, labels, exponent, newline, encoding
):
    rows = [[*row[:3], row[3].lstrip("-")] for row in rows]
    lines = [
        ["W-1"] * labels + [f.replace(".", form[1]).replace("e", exponent) for f in row]
        for row in rows
    ]
    if header:
        lines.insert(0, ["well"] * labels + header.split())
    path = tmp_path_factory.getbasetemp() / "wells.csv"
    path.write_bytes(newline.join([title, *map(form[0].join, lines)]).encode(encoding))
    assert np.column_stack(io.read_measurements(path, 2)).tolist() == np.array(rows, float).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "value,y,x\n3,2,1\n6,5,4\n",
        "# x y value\n1 2 3\n4 5 6 # cored\n",
        "x (m)  y (m)  ln k\n1 2 3\n4 5 6\n",
        "x;y;value\nm;m;-\n1;2;3\nx;y;value\n4;5;6\n",
        "id,x,y,z\n7,1,2,3\n8,4,5,6\n",
        'Well\tx\ty\tvalue\tnote\nWell 1\t1\t2\t3\t\nWell 2\t4\t5\t6\t"two\nlines"\n',
    ],
)
def test_measurement_columns_go_by_their_names(save, text):
    points, values, deviations = io.read_measurements(save(text), 2)
    assert (points.tolist(), values.tolist(), deviations) == ([[1, 2], [4, 5]], [3, 6], None)


def test_variances_become_standard_deviations(save):
    assert io.read_measurements(save("x,y,value,variance\n1,2,3,4\n"), 2)[2].tolist() == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,value\n1,5,2,5,3,5\n", "line 2: this row has 6 fields"),
        ("x,y,value\n1,2,3,5\n", "line 2: this row has 4 fields"),
        ("x,y,value\nabout 1,n/a,3\n4,5,6\n", "line 2: 'about 1'"),
        ("1 2\n4 5 6\n7 8 9\n", "line 1: this row has 2 fields"),
        ("x,y,value,std\n1,2,3,-1\n", "line 2: the uncertainty -1"),
        ("x,y,poro,perm\n1,2,3,4\n", "Name them x, y, value"),
        ("lat lon value\n1 2 3\n", "Name them x, y, value"),
        ("well,x,y,value\nA,1,2,3\nTotal,1,2,3\n", "line 3: the row 'Total'"),
        ("well,x,y,value\n#1,1,2,3\nB,1,2,3\n", "line 2: # may start"),
        ('x,y,value,note\n1,2,3,"open\n4,5,6,b\n', "line 2: a quotation mark"),
    ],
)
def test_doubtful_measurements_are_refused(save, text, message):
    with pytest.raises(spde.InputError, match=message):
        io.read_measurements(save(text), 2)


@pytest.mark.filterwarnings("ignore::spdesampler.AccuracyWarning")
@settings(max_examples=300)
@given(st.text('0123456789xyk.,;*/#"e- \t\n', max_size=30))
def test_any_text_gives_finite_numbers_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    for read in (
        lambda: io.read_measurements(path, 2)[0],
        lambda: io.read_permeability(path, SQUARE),
    ):
        try:
            assert np.isfinite(read()).all()
        except spde.InputError as error:
            assert str(path) in str(error)
