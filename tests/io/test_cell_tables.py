"""Rows reach their cells, and columns their meaning, or the user is told."""

import numpy as np
import pytest
from grids import grdecl, layers
from hypothesis import given, settings
from hypothesis import strategies as st

import spdesampler as spde
from spdesampler import io

pytestmark = pytest.mark.filterwarnings("error")

BOX = spde.Mesh.box((8, 12), (2, 3), origin=(100, 0))
CUBE = spde.Mesh.box((2, 3, 2), (2, 3, 2))
K = np.array([7.5, 0, 310, 2.25, 64, 18])
POSITIVE = K + 1
X, Y = BOX.centers.T
N = np.arange(6)
I, J = N % 2, N // 2  # noqa: E741
SHUFFLE = [4, 1, 5, 0, 3, 2]


def table(header, *columns, order=SHUFFLE, delimiter=","):
    rows = np.column_stack(columns)[order]
    return "\n".join([header, *(delimiter.join(f"{v:.17g}" for v in row) for row in rows)])


@pytest.mark.parametrize(
    "text",
    [
        table("xc,yc,k", X, Y, K),
        table("Centroid Y (m),Centroid X (m),Permeability [mD]", Y, X, K),
        table("POINT_X;POINT_Y;k_md", X, Y, I * 0 + K, delimiter=";").replace(".", ","),
        table("# easting_m northing_m K(m/s)", X, Y, K, delimiter=" "),
        table("Points:0,Points:1,Points:2,perm", X, Y, 0 * X, K),
        table("x,y,z,k", X, 0 * X + 700, Y, K),
        table("x,depth,k", X, Y, K),
        table("lat,lon,x,y,k", Y / 100, X / 100, X, Y, K),
        table("row,col,x,y,k", 3 - J, I + 1, X, Y, K),
        table("", X, Y, K, delimiter=" "),
        table("x,y,k", X, Y, K) + "\n500,2,-999\n",
        table("i,j,k", I, J, K),
        table("J,I,perm", J + 1, I + 1, K),
        table("i,j,k,perm", I + 1, J + 1, 0 * I + 7, K),
        table("ix,iy,value", I, J, K),
        table("cell,permeability", N, K),
        table("Element ID,K", N + 1, K),
        table("id,k", N + 1, K),
        table("i,k", N, K),
        table("x,k", X, K, order=N),
        table(",k", N, K, order=N),
        table("# Hydraulic conductivity K", K, order=N),
        table(",0", N, K, order=N),
        table("X Y Z", X, Y, K, delimiter=" "),
        table("# nx=2 ny=3, x fastest then y", K, order=N),
        table("# Permeability values", K, order=N),
        table("Permeability map", K[::2], K[1::2], order=[0, 1, 2], delimiter=" "),
    ],
    ids=lambda text: text.partition("\n")[0],
)
def test_rows_go_where_the_table_says(save, text):
    assert io.read_permeability(save(text), BOX).tolist() == K.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("i,j,k", J, I, K), "0 to 2, 0 to 1, but the mesh has 2 × 3"),
        (table("i,j,k", I + 1, J, K), "all from 1|from 0"),
        (table("i,j,k", I, J, K, order=[0, 1, 2, 3, 4, 4]), "line 7: .* same cell .* line 6"),
        (table("i,j,k", I, J, K, order=[0, 1, 3, 4, 5]), r"no row for 1 .*\[102.0, 6.0\]"),
        (table("i,j,k", I + 0.5, J, K), "line 2: 'i' counts cells"),
        (table("cell,k", [0, 1, 2, 3, 4, 1], K, order=N), "line 7: 'cell' is 1, as on line 3"),
        (table("cell,k", N + 2, K), "from 2 to 7"),
        (table("cell,k", N * 2, K), "from 0 to 10"),
        (table("x,y,k", X - 100, Y, K), "line 2: .*outside the domain"),
        (table("x,y,k", X, Y, K, order=[0, 1, 2]), "no row for 3 of"),
        (table("x,y,k", X, Y // 6, K), "same cell"),
        (table("x,k", X, K, order=[1, 0, 2, 3, 4, 5]), "line 2: 'x' is 106"),
        (table("j,k", J, K), "do not tell each row's cell"),
        (table("row,col,k", J, I, K), "northern or the southern"),
        (table("lon,lat,k", X, Y, K), "'lon', 'lat' are latitude or longitude"),
        (table("x [m],y [ft],k", X, Y, K), "different units"),
        (table("kx (mD),ky (D)", K, K), "different units"),
        (table("u,w,k", X, Y, K), "'u' looks like a coordinate"),
        (table(",k", N, K), "may number the cells"),
        (table("", N, K + 0.5, delimiter=" "), "may number the rows"),
        (table("x,y,ntg", X, Y, K), "'ntg'.*column="),
        (table("x,y,gamma", X, Y, K), "'gamma'.*column="),
        (table("Porosity", K), "'Porosity'"),
        (table("# thickness", K), "'thickness'"),
        (table("k,perm", K, K), "could each be"),
        (table("kx,kz", K, K), "every component"),
        (table("x,y,logK", X, Y, K), "e or 10"),
        (table("x,y,k", X, Y, K - 1), "line 3: 'k' is -1.*ln_k"),
        (table("ln_k", np.where(K, K, -999)), "line 3: -999 is a code"),
        (table("k", np.where(K, K, 1e30)), r"line 3: 1e\+30 is a code"),
    ],
    ids=lambda text: text.partition("\n")[0][:30],
)
def test_a_table_that_does_not_fit_is_refused(save, text, message):
    with pytest.raises(spde.InputError, match=message):
        io.read_permeability(save(text), BOX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("x,y,k,porosity", X, Y, K, K / 1e3), "left out 'porosity'.*column="),
        (table("x,y,i,j,k", X, Y, I, 2 - J, K), "point to different cells"),
        (table("cell,x,y,k", 5 - N, X, Y, K), "'cell' does not number"),
        (table("Kabsolut", K, order=N), "'Kabsolut' was read as permeability"),
        (table("Map of log10 k in layer 3", K, order=N), "mentions 'log10 k'"),
    ],
    ids=range(5),
)
def test_what_is_left_out_is_named(save, text, message):
    with pytest.warns(spde.AccuracyWarning, match=message):
        assert io.read_permeability(save(text), BOX).tolist() == K.tolist()


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("lnK", np.log),
        ("ln(k)", np.log),
        ("k [ln mD]", np.log),
        ("log10_perm", np.log10),
        ("log10 (K)", np.log10),
        ("K (log10 m/s)", np.log10),
        ("k\n-,log10(mD)", np.log10),
    ],
)
def test_logarithms_are_undone(save, name, function):
    path = save(table(f"cell,{name}", N, function(POSITIVE)))
    np.testing.assert_allclose(io.read_permeability(path, BOX), POSITIVE, 1e-14)


def test_columns_can_be_chosen(save):
    path = save(table("x,y,sand,clay,k", X, Y, K, 2 * K, 3 * K))
    assert io.read_permeability(path, BOX, "Clay").tolist() == (2 * K).tolist()
    both = io.read_permeability(path, BOX, column=["clay", "sand"])
    assert both.tolist() == np.column_stack([2 * K, K]).tolist()
    with pytest.raises(spde.InputError, match=r"'sand', 'clay'.*'silt'"):
        io.read_permeability(path, BOX, "silt")
    with pytest.raises(spde.InputError, match="2 names"):
        io.read_permeability(path, BOX, ["k"] * 3)
    deck = save("PERMX\n6*1 /\nPERMZ\n6*0.5 /\n")
    assert io.read_permeability(deck, BOX, "permz").tolist() == [0.5] * 6


def test_components_make_vectors_and_tensors(save):
    k, order = np.arange(1.0, 13), np.arange(12)
    for header in "kh,kv", "K,K33":
        path = save(table(header, k, k / 10, order=order))
        assert io.read_permeability(path, CUBE).tolist() == np.c_[k, k, k / 10].tolist()
    path = save(table("kyy,kxy,kxx", 2 * K, -K / 4, K, order=N))
    assert io.read_permeability(path, BOX).tolist() == [[[v, -v / 4], [-v / 4, 2 * v]] for v in K]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(order=st.permutations(range(12)), base=st.sampled_from([0, 1]), form=st.integers(0, 3))
def test_the_order_of_rows_does_not_matter(tmp_path_factory, order, base, form):
    k, indices = np.arange(12) ** 2 + 0.5, np.floor(CUBE.centers).T + base
    header, places = [
        ("i,j,k,K", indices),
        ("i,j,layer,k", indices),
        ("x,y,z,k", CUBE.centers.T),
        ("cell,k", [np.arange(12) + base]),
    ][form]
    path = tmp_path_factory.getbasetemp() / "order.csv"
    path.write_text(table(header, *places, k, order=order))
    assert io.read_permeability(path, CUBE).tolist() == k.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "i,j,k,permx\n2,1,2,4\n1,1,1,1\n1,1,2,3\n",
        "i,j,k,permx\n1,0,1,4\n0,0,0,1\n0,0,1,3\n1,0,0,NaN\n",
        "cell,k\n4,4\n1,1\n3,3\n",
        "cell,k\n2,4\n0,1\n1,3\n",
        "cell,k\n4,4\n1,1\n2,-999\n3,3\n",
    ],
)
def test_inactive_cells_may_be_absent_or_hold_anything(save, text):
    mesh = spde.Mesh.read(save(grdecl(layers(2, 1, 2), [1, 0, 1, 1]), "grid.grdecl"))
    assert io.read_permeability(save(text), mesh).tolist() == [1, 3, 4]


def test_coordinates_place_rows_on_a_padded_box_and_on_triangles(save):
    padded = spde.Mesh.box((8, 12), (2, 3), padding=5, origin=(100, 0))
    assert io.read_permeability(save(table("x,y,k", X, Y, K)), padded).tolist() == K.tolist()
    mesh = spde.Mesh.triangulated_box((3, 1), (3, 1))
    path = save(table("cx,cy,poro", *mesh.centers.round(2).T, K))
    assert io.read_property(path, mesh, "PORO").tolist() == K.tolist()
    with pytest.raises(spde.InputError, match="no box or corner-point grid"):
        io.read_permeability(save(table("i,j,k", I, J, K)), mesh)


def test_a_property_is_as_written_but_not_a_missing_code(save):
    assert io.read_property(save(table("x,y,logk", X, Y, -K)), BOX, "logk").tolist() == list(-K)
    deep = -997.0 - N
    assert io.read_property(save(table("cell,mean", N, deep)), BOX, "MEAN").tolist() == list(deep)
    with pytest.raises(spde.InputError, match=r"line 3: -999\.25 is a code"):
        io.read_property(save(table("cell,mean", N, np.where(K, 1, -999.25))), BOX, "MEAN")


def test_arrays_may_hold_barriers_and_tensors(tmp_path):
    path, tensors = tmp_path / "k.npy", K[:, None, None] * [[2, -1], [-1, 2]]
    np.save(path, tensors)
    np.testing.assert_array_equal(io.read_permeability(path, BOX), tensors)
    np.save(path, -tensors)
    with pytest.raises(spde.InputError, match="not negative: entry 0"):
        io.read_permeability(path, BOX)


@pytest.mark.parametrize("indexed", [False, True])
def test_warped_cells_are_found_though_they_miss_their_centres(save, indexed):
    # Thin layers, thicker at the one corner that is also pulled far down.
    zcorn = layers(1, 1, 3) / 1000
    zcorn[:, :, 0, 1, 0, 1] = 3 * zcorn[:, :, 0, 1, 0, 1] + 1
    mesh = spde.Mesh.read(save(grdecl(zcorn), "grid.grdecl"))
    assert mesh.part().locate(mesh.centers).tolist() != [0, 1, 2]
    columns = [[1] * 3, [1] * 3, [1, 2, 3]] * indexed + [*mesh.centers.T, [7, 8, 9]]
    path = save(table("i,j,k," * indexed + "x,y,z,perm", *columns, order=[2, 0, 1]))
    assert io.read_permeability(path, mesh).tolist() == [7, 8, 9]
