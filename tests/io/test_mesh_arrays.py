"""Permeability and properties from a mesh file's cell data."""

import numpy as np
import pytest

import spdesampler as spde
from spdesampler import io

pytestmark = pytest.mark.filterwarnings("error")


def vtu(axes="xy", cells=(0, 1, 2), **arrays):
    """A row of three unit squares in the plane of these axes, or of cubes for "xyz"."""
    local = np.array([(i, j, k) for k in (0, 1) for j in (0, 1) for i in range(4)])
    points = np.full((16, 3), 40.0)
    points[:, ["xyz".index(axis) for axis in axes]] = local[:, : len(axes)]
    corners = np.add.outer(cells, [0, 1, 5, 4, 8, 9, 13, 12][: 2 ** len(axes)])

    def array(name, values, kind="Int32"):
        width = np.size(values) // len(values)
        words = " ".join(map(str, np.ravel(values)))
        return (
            f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{width}" '
            f'format="ascii">{words}</DataArray>'
        )

    points = points[: 4 * 2 ** (len(axes) - 1)]
    return (
        '<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="3">'
        f"<Points>{array('Points', points, 'Float64')}</Points><Cells>"
        + array("connectivity", corners.ravel())
        + array("offsets", corners.shape[1] * np.arange(1, 4))
        + array("types", [9 if len(axes) == 2 else 12] * 3, "UInt8")
        + "</Cells><CellData>"
        + "".join(array(name, values, "Float64") for name, values in arrays.items())
        + "</CellData></Piece></UnstructuredGrid></VTKFile>"
    )


K = np.array([8.0, 0, 5])
SIX = [10, 20, 30, 1, 2, 3]  # xx, yy, zz, xy, yz, xz


@pytest.mark.parametrize(
    ("axes", "arrays", "expected"),
    [
        ("xz", {"MaterialIDs": [1, 2, 3], "pressure": -K, "Permeability": K}, K),
        ("xy", {"log10_k": [1, 0, 2]}, [10, 1, 100]),
        ("xz", {"k": np.outer(K, [1, 2, 3])}, np.outer(K, [1, 3])),
        ("xy", {"k": np.outer(K, [1, 2])}, np.outer(K, [1, 2])),
        ("xz", {"kz": 3 * K, "kx": K}, np.outer(K, [1, 3])),
        ("yz", {"perm": [SIX] * 3}, [[[20, 2], [2, 30]]] * 3),
        ("xy", {"perm": [[4, -1, -1, 2]] * 3}, [[[4, -1], [-1, 2]]] * 3),
        ("xyz", {"perm": [SIX] * 3}, [[[10, 1, 3], [1, 20, 2], [3, 2, 30]]] * 3),
    ],
)
def test_components_follow_the_mesh(save, axes, arrays, expected):
    path = save(vtu(axes, **arrays), "rock.vtu")
    np.testing.assert_array_equal(io.read_permeability(path, spde.Mesh.read(path)), expected)


def test_cells_are_matched_by_their_place(save):
    path = save(vtu(cells=(2, 0, 1), k=K, material=[1, 2, 1]), "rock.vtu")
    assert io.read_permeability(path, spde.Mesh.box((3, 1), (3, 1))).tolist() == [0, 5, 8]
    domain = spde.Mesh.read(path, domain=1)
    assert io.read_permeability(path, domain).tolist() == [8, 5]
    assert io.read_property(path, domain, "Material").tolist() == [1, 1]
    with pytest.raises(spde.InputError, match="not the mesh's"):
        io.read_permeability(path, spde.Mesh.box((1, 3), (1, 3)))


def test_arrays_are_chosen_as_columns_are(save):
    path = save(vtu(porosity=K / 10, sand=K), "rock.vtu")
    mesh = spde.Mesh.read(path)
    assert io.read_permeability(path, mesh, column="sand").tolist() == K.tolist()
    with pytest.raises(spde.InputError, match=r"arrays 'porosity', 'sand'.*column="):
        io.read_permeability(path, mesh)
    for arrays, message in [({}, "without cell data"), ({"k": np.ones((3, 5))}, "5 components")]:
        with pytest.raises(spde.InputError, match=message):
            io.read_permeability(save(vtu(**arrays), "other.vtu"), mesh)
