from pathlib import Path

import numpy as np
import pytest

BOX = "sample --box 1,1 --cells 8 --correlation-length 0.3 -o f.npy"


def test_facies_honour_their_measurements(command):
    Path("seen.csv").write_text("x,y,value\n0.01,0.01,-4\n0.99,0.99,2\n")
    command(f"{BOX} --facies 0.3,0.7 --facies-values=-4,2 --measurements seen.csv")
    field = np.load("f.npy").ravel()
    assert set(field) == {-4, 2} and field[[0, -1]].tolist() == [-4, 2]


@pytest.mark.parametrize("header", ["", "porosity\n"])
def test_a_histogram_bounds_the_field(command, header):
    Path("cores.txt").write_text(header + "0.1\n0.15\n0.3\n")
    command(f"{BOX} --histogram cores.txt")
    field = np.load("f.npy")
    assert 0.1 <= field.min() < field.max() <= 0.3


def test_barriers_are_attributes_of_the_mesh(command):
    points = "".join(f"{x} {y}\n" for y in (0, 1) for x in range(4))
    cells = "".join(f"{1 + i % 2} 3 {i} {i + 1} {i + 5} {i + 4}\n" for i in range(3))
    head = "MFEM mesh v1.0\ndimension\n2\nelements\n3\n"
    Path("m.mesh").write_text(f"{head}{cells}boundary\n0\nvertices\n8\n2\n{points}")
    command("sample --mesh m.mesh --correlation-length 9 --barriers 2 -n 400 -o f.npy")
    assert abs(np.corrcoef(np.load("f.npy").reshape(400, 3).T)[0, 2]) < 4 / 20


@pytest.mark.parametrize(
    "options, message",
    [
        ("--facies-values 1,2", "goes with --facies"),
        ("--barriers 2", "goes with --mesh"),
        ("--histogram bins.txt", "one column"),
        ("--histogram bins.txt --facies 1", "not both"),
    ],
)
def test_options_that_do_not_fit_are_refused(command, options, message):
    Path("bins.txt").write_text("0.1 5\n0.2 7\n")
    assert message in command(f"{BOX} {options}", status=1).err
