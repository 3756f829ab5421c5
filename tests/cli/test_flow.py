"""Decks, wells and pressures on the command line."""

from pathlib import Path

import numpy as np
import pytest

import spdesampler as spde

DECK = "DIMENS\n5 5 2 /\nDX\n50*40 /\nDY\n50*40 /\nDZ\n50*2 /\nTOPS\n25*900 /\nPERMX\n50*80 /\n"
STEADY = "--correlation-length 200,200,5 --variance 1e-12 --samples 2 --json"
WELLS = "--well I1 column=1,1 pressure=300 --well P1 column=5,5 layers=1,2 pressure=200"


@pytest.fixture
def deck(command):
    Path("CASE.DATA").write_text(f"{DECK}NTG\n50*0.5 /\nPORO\n50*0.2 /\n")


def test_a_deck_and_wells_give_rates_in_a_simulators_units(command, deck):
    mesh = spde.Mesh.box((200, 200, 4), (5, 5, 2))
    wells = [spde.Well.column(mesh, n, n, 0.1, pressure=p) for n, p in ((1, 300), (5, 200))]
    rates = spde.Darcy(spde.Hierarchy.refine(mesh, 1), 40, wells=wells).well_rates(0)
    done = command(
        f"mlmc --deck CASE.DATA {WELLS} --units metric --viscosity 2 {STEADY} --follow-layers"
    )
    assert done.json["mean"] == pytest.approx(0.00852702 / 2 * rates, rel=1e-4)
    assert "NTG" not in done.err


def test_a_pump_lowers_the_head_as_in_thiems_formula(command):
    sides = "--pressure xmin,xmax,ymin,ymax=10 --well pump at=50,50 rate=-6 radius=0.2"
    steady = STEADY.replace("200,200,5", "30")
    done = command(
        f"mlmc --box 100,100 --cells 11 --permeability 3 {sides} {steady} --quantity well-pressures"
    )
    assert done.json["mean"] == pytest.approx([10 - np.log(53.935 / 0.2) / np.pi], abs=0.01)


@pytest.mark.parametrize(
    "words, message",
    [
        ("--well P1 colum=1,1 pressure=1", "'colum=1,1', but takes each of column="),
        ("--well column=1,1 pressure=1", "needs a name"),
        ("--well P1 column=1.5,1 pressure=1", "column= takes 2"),
        ("--well P1 column=1,1", "P1 needs either a pressure or a rate"),
        ("--permeability 3", "leave out --permeability"),
        ("--units field", "--units is for wells"),
        ("--quantity travel-time", "needs --release"),
    ],
)
def test_slips_are_named(command, deck, words, message):
    assert message in command(f"mlmc --deck CASE.DATA {words} {STEADY}", status=1).err
