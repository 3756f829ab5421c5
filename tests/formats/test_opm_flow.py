"""OPM Flow reads a deck as we do, and runs it with a realization that we wrote."""

import os
import shutil
import subprocess
import warnings

import numpy as np
import pytest

import spdesampler as spde
from spdesampler.mesh.deck import read_flow

resfo = pytest.importorskip("resfo")
pytestmark = [
    pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed"),
    pytest.mark.filterwarnings("error::spdesampler.AccuracyWarning"),
]

DECK = """RUNSPEC
DIMENS
 5 4 3 /
OIL
WATER
METRIC
START
 1 JAN 2020 /
WELLDIMS
 2 3 1 2 /
GRIDOPTS
 YES 2 /
FAULTDIM
 5 /
UNIFOUT
GRID
INIT
DXV
 10 20 30 20 10 /
DYV
 4*25 /
DZV
 2 4 3 /
TOPS
 20*1000 /
ACTNUM
 7*1 0 51*1 0 /
PORO
 60*0.2 /
EQUALS
 PORO 0     2 2 3 3 2 2 /
 PORO 0.001 4 4 1 1 3 3 /
/
MINPV
 10 /
{rock}
PROPS
PVTW
 200 1 1e-5 1 0 /
PVDO
 100 1.01 1
 400 1.00 1 /
ROCK
 200 1e-5 /
DENSITY
 900 1000 1 /
SWOF
 0 0 1 0
 1 1 0 0 /
SOLUTION
PRESSURE
 60*200 /
SWAT
 60*0.5 /
SUMMARY
FWIR
SCHEDULE
WELSPECS
 I G 1 1 1* WATER /
 P G 5 3 1* OIL /
/
COMPDAT
 I 2* 1 3 OPEN 2* 0.2 /
 P 2* 1 3 OPEN 2* 0.2 /
/
WCONINJE
 I WATER OPEN BHP 2* 220 /
/
WCONPROD
 P OPEN BHP 5* 180 /
/
TSTEP
 0.1 /
END
"""
PLAIN = """INCLUDE
 'k.grdecl' /
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
MULTNUM
 30*1 30*2 /
MULTIREG
 PERMZ 0.1 2 /
/
OPERATE
 PERMY 1 5 2 3 1 3 MULTA PERMX 0.5 7 /
/
"""
MULTIPLIED = """NTG
 20*1 20*0.5 20*1 /
EQUALS
 MULTX    0.9  1 5 1 4 1 1 /
 MULTX    0.3  1 2 1 4 1 1 /
 'MULTY-' 0.25 1 5 3 3 1 3 /
 MULTZ    0.01 1 3 1 4 2 2 /
/
FAULTS
 EAST1 3 3 1 3 1 3 X /
 EAST2 4 4 3 4 1 3 X- /
 NORTH 1 3 1 1 1 2 J /
/
MULTFLT
 EAST1 0.7 /
 NORTH 0.2 /
 EAST1 0.1 /
 EAST2 0.5 /
/
"""


def simulate(deck):
    """The arrays of the INIT and summary files."""
    # Flow is an MPI program of its own, and must not take itself for a part of ours.
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PMI_"))}
    run = subprocess.run(
        ["flow", deck.name, "--threads-per-process=1"],
        cwd=deck.parent,
        env=clean,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-2000:]
    files = (resfo.read(deck.with_suffix(suffix)) for suffix in (".INIT", ".UNSMRY"))
    return {name.strip(): values for file in files for name, values in file}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flow")
    (folder / "GRID.DATA").write_text(DECK.format(rock=""))
    mesh = spde.Mesh.read(folder / "GRID.DATA")
    hierarchy = spde.Hierarchy.refine(mesh, 1)
    theta = 4 + spde.Sampler(hierarchy, spde.Matern(60, variance=0.5), seed=3).sample(0)
    spde.io.write_fields(folder / "k.grdecl", hierarchy[0], theta, names="PERMX", lognormal=True)
    (folder / "PLAIN.DATA").write_text(DECK.format(rock=PLAIN))
    (folder / "MULTIPLIED.DATA").write_text(DECK.format(rock=PLAIN + MULTIPLIED))
    results = [simulate(folder / f"{name}.DATA") for name in ("PLAIN", "MULTIPLIED")]
    return folder, mesh, np.exp(theta), *results


def test_flow_runs_our_realization_on_the_cells_that_we_keep(runs):
    folder, mesh, k, plain, _ = runs
    assert mesh.n_cells == 56
    assert mesh.cartesian[1].tolist() == np.flatnonzero(plain["PORV"]).tolist()
    np.testing.assert_allclose(plain["PERMX"], k, rtol=1e-6)
    assert plain["PARAMS"][-1] > 0  # the rate of injection
    theirs = np.transpose([plain[f"PERM{axis}"] for axis in "XYZ"])
    np.testing.assert_allclose(read_flow(folder / "PLAIN.DATA", mesh)[0], theirs, rtol=1e-6)


def test_our_multipliers_give_flows_transmissibilities(runs):
    folder, mesh, _, _, theirs = runs
    k, multipliers = read_flow(folder / "MULTIPLIED.DATA", mesh)
    cells = mesh.cartesian[1]
    place = np.unravel_index(cells, (3, 4, 5))[::-1]
    for axis, (name, step) in enumerate(zip("XYZ", (1, 5, 20), strict=True)):
        a = np.flatnonzero(np.isin(cells + step, cells) & (place[axis] < place[axis].max()))
        b = np.searchsorted(cells, cells[a] + step)
        resistance = theirs[f"D{name}"] ** 2 / (2 * mesh.volumes * k[:, axis])
        factor = multipliers[a, 2 * axis + 1] * multipliers[b, 2 * axis]
        ours = 0.00852702 * factor / (resistance[a] + resistance[b])
        np.testing.assert_allclose(ours, theirs[f"TRAN{name}"][a], rtol=1e-5)


def test_flows_output_files_give_the_decks_grid_and_rock(runs):
    folder, mesh, *_ = runs
    again = spde.Mesh.read(folder / "MULTIPLIED.EGRID")
    np.testing.assert_allclose(again.centers, mesh.centers)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        k, multipliers = read_flow(folder / "MULTIPLIED.EGRID", again)
    np.testing.assert_allclose(k, read_flow(folder / "MULTIPLIED.DATA", mesh)[0], rtol=1e-6)
    # Older versions of Flow leave the multipliers out of the INIT file.
    assert (multipliers is None) == any("does not list MULTX" in str(w.message) for w in caught)
