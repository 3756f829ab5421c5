"""What the options make of tables."""

from pathlib import Path

import numpy as np
import pytest

SAMPLE = "sample --box 4,2 --cells 4,2 --correlation-length 1 --no-progress -o f.npy"
WELLS = f"{SAMPLE} --measurements wells.csv"


def wells(header, *rows):
    lines = [f"{x + 0.5},0.5,{row}" for x, row in enumerate(rows)]
    Path("wells.csv").write_text("\n".join(["Survey", "", f"x,y,{header}", *lines]))


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("k,poro", "200,0.2", "--measurement-column k --measured permeability"),
        ("log10_k", np.log10(200), ""),
        ("lnK", np.log(200), ""),
        ("logk", np.log10(200), "--measured log10-permeability"),
        ("lnK", np.log(4), "--measured theta"),
    ],
)
def test_measured_permeability_comes_back_in_any_form(command, header, row, options):
    wells(header, row)
    assert command(f"{WELLS} --permeability 50 {options}").err == ""
    assert np.load("f.npy").ravel()[0] == pytest.approx(200)


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("log10k,std", f"{1 / np.log(10)},{0.5 / np.log(10)}", ""),
        ("k,k_std", f"{np.e},{np.e * np.expm1(0.25) ** 0.5}", "--measured permeability"),
        ("k,std", f"{np.e},0.5", "--measured permeability"),
    ],
)
def test_deviations_are_converted_with_their_values(command, header, row, options):
    wells("theta,std", "1,0.5")
    command(WELLS)
    expected = np.load("f.npy")
    wells(header, row)
    command(f"{WELLS} --overwrite {options}")
    np.testing.assert_allclose(np.load("f.npy"), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "rows", "options", "status", "message"),
    [
        ("value", (1, -999.25), "", 1, "wells.csv, line 5: -999.25"),
        ("value", (1, 0, 14), "", 0, "wells.csv, line 6: θ = 14 is 14 standard"),
        ("value", (1, 0), "--measured permeability", 1, "line 5: the value 0"),
        ("perm", (1, 2), "", 0, "--measured permeability"),
        ("logk", (1, 2), "", 0, "e or 10"),
        ("logk", (1, 2), "--measured permeability", 1, "e or 10"),
        ("a,b", ("1,2",), "", 1, "--measurement-column"),
        ("value", (1,), "--rotation 0.785 --correlation-length 1,2", 0, "write 45"),
        ("value", (1,), "--coordinates map", 1, "goes with --mesh"),
    ],
)
def test_slips_are_told_once(command, header, rows, options, status, message):
    wells(header, *rows)
    said = command(f"{WELLS} {options}", status=status).err
    assert message in said and said.count("spdesampler:") == 1


def test_ordinary_data_draw_no_warning(command):
    wells("value", 26, 14)
    assert command(f"{WELLS} --mean 20 --variance 4 --rotation 30").err == ""


def test_the_column_of_permeability_can_be_chosen(command):
    Path("rock.csv").write_text("a,b\n" + "3,5\n" * 8)
    assert "--permeability-column" in command(f"{SAMPLE} --permeability rock.csv", status=1).err
    command(f"{SAMPLE} --permeability rock.csv --permeability-column b,a --variance 1e-20")
    np.testing.assert_allclose(np.load("f.npy"), [[5] * 8, [3] * 8])


def test_a_barrier_stays_one_in_every_sample(command):
    Path("k.txt").write_text("1 0 3 4 5 6 7 8")
    assert command(f"{SAMPLE} --permeability k.txt").err == ""
    assert np.flatnonzero(np.load("f.npy") == 0).tolist() == [1]
