"""Data sets built and saved by VTK itself, and what VTK finds in a file."""

import numpy as np
import pytest

pytest.importorskip("vtkmodules")

from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid


def attach(data, arrays):
    for name, values in arrays.items():
        values = np.asarray(values)
        if values.dtype.kind == "U":
            array = vtkStringArray()
            for text in values:
                array.InsertNextValue(str(text))
        else:
            array = numpy_to_vtk(values, deep=True)
            if values.ndim > 1:
                array.SetComponentName(1, "second")
                array.GetRange(-1)  # Leaves a note in the file, as ParaView does.
        array.SetName(name)
        data.AddArray(array)


def points_of(points):
    result = vtkPoints()
    result.SetData(numpy_to_vtk(np.asarray(points), deep=True))
    return result


def unstructured(points, cells, **arrays):
    """`cells` are pairs of a type and points."""
    grid = vtkUnstructuredGrid()
    grid.SetPoints(points_of(points))
    for kind, row in cells:
        grid.InsertNextCell(kind, len(row), list(row))
    attach(grid.GetCellData(), arrays)
    return grid


def save(data, path, *settings):
    """`settings` name methods of the writer without "Set", such as "DataModeToAscii"."""
    legacy = path.suffix == ".vtk"
    name = type(data).__name__.removeprefix("vtk")
    writer = (
        vtkIOLegacy.vtkDataSetWriter() if legacy else getattr(vtkIOXML, f"vtkXML{name}Writer")()
    )
    if legacy and name == "UnstructuredGrid":
        writer = vtkIOLegacy.vtkUnstructuredGridWriter()
    for setting in settings:
        method, *arguments = setting.split()
        getattr(writer, f"Set{method}")(*map(int, arguments))
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


def load(path):
    reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def arrays_of(data):
    arrays = map(data.GetAbstractArray, range(data.GetNumberOfArrays()))
    return {
        a.GetName(): vtk_to_numpy(a)
        if a.IsNumeric()
        else np.array([a.GetValue(i) for i in range(a.GetNumberOfValues())])
        for a in arrays
    }


def cells_of(grid):
    cells = map(grid.GetCell, range(grid.GetNumberOfCells()))
    return [(c.GetCellType(), [*map(c.GetPointId, range(c.GetNumberOfPoints()))]) for c in cells]


def coordinates_of(grid):
    return np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])


def centers_of(grid):
    """The mean of each cell's points."""
    points = coordinates_of(grid)
    return np.array([points[row].mean(axis=0) for _, row in cells_of(grid)])


def section(axes=((1, 0, 0), (0, 0, 1)), dtype=float):
    """Five unit squares in a row, the third as two triangles, with a line and a point among them.

    Returns the grid, and the places of the 2D cells.
    """
    flat = np.array([(x, y) for y in (0, 1) for x in range(6)] + [(9, 9)])
    cells = [(3, [0, 6]), (9, [0, 1, 7, 6]), (8, [1, 2, 7, 8]), (3, [2, 8]), (5, [2, 9, 3])]
    cells += [(7, [2, 9, 8]), (9, [3, 4, 10, 9]), (9, [4, 5, 11, 10]), (1, [12])]
    grid = unstructured(
        (np.array([10, 700, -30]) + flat @ np.array(axes)).astype(dtype),
        cells,
        MaterialIDs=np.array([8, 1, 4, 9, 4, 4, 1, 4, 0], np.int32),
        k=np.arange(1, 10) / 7 * 1e-12,
        velocity=np.arange(27, dtype=np.float32).reshape(9, 3),
        rock=[f"grès {i}" if i != 2 else "" for i in range(9)],
        **{"cell id": 2**60 + np.arange(9)},
    )
    attach(grid.GetPointData(), {"head": np.arange(13.0)})
    attach(grid.GetFieldData(), {"TimeValue": [2.5], "program": ["a b"]})
    return grid, [1, 2, 4, 5, 6, 7]
