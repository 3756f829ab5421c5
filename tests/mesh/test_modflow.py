"""MODFLOW's grids and arrays, against FloPy and against flows that have closed forms."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import spdesampler as spde
from spdesampler import cli
from spdesampler.errors import InputError, MissingDependencyError

# A large cell beside two small ones, of which one is cut in two.
POINTS = [(0, 0), (20, 0), (20, 10), (20, 20), (0, 20), (30, 0), (30, 10), (30, 20)]
RINGS = [[0, 4, 3, 2, 1], [1, 2, 6, 5], [2, 3, 7], [2, 7, 6]]


@pytest.fixture
def flopy():
    return pytest.importorskip("flopy")


def grb(path, kind, **arrays):
    arrays = {"XORIGIN": 0.0, "YORIGIN": 0.0, "ANGROT": 0.0} | arrays
    arrays = {name: np.asarray(values) for name, values in arrays.items()}
    lines = [f"GRID {kind}", "VERSION 2", f"NTXT {len(arrays)}", "LENTXT 100"]
    text, body = "".join(f"{line:49}\n" for line in lines), b""
    for name, a in arrays.items():
        word, dtype = {"i": ("INTEGER", "<i4"), "f": ("DOUBLE", "<f8"), "S": ("CHARACTER", "S")}[
            a.dtype.kind
        ]
        size = a.itemsize if word == "CHARACTER" else a.size
        text += f"{name} {word} NDIM {f'1 {size}' if a.ndim else '0 # 1'}".ljust(99) + "\n"
        body += a.astype(dtype).tobytes()
    path.write_bytes(text.encode() + body)
    return path


def dis(folder, delr, delc, top, botm, idomain=1, **more):
    shape = len(botm), len(delc), len(delr)
    botm = [np.broadcast_to(b, shape[1:]) for b in botm]
    sizes = dict(zip(("NLAY", "NROW", "NCOL"), shape, strict=True))
    arrays = {"DELR": delr, "DELC": delc, "TOP": np.broadcast_to(top, shape[1:]), "BOTM": botm}
    arrays = {name: np.array(a, float) for name, a in arrays.items()}
    arrays |= {"IDOMAIN": np.broadcast_to(idomain, shape), "CRS": [b"EPSG:26916"]}
    return grb(folder / "m.dis.grb", "DIS", **sizes | arrays | more)


def disv(folder, top, botm, idomain=1, rings=RINGS, **more):
    closed, shape = [[*ring, ring[0]] for ring in rings], (len(botm), len(rings))
    arrays = {
        "NLAY": len(botm),
        "NCPL": len(rings),
        "NVERT": len(POINTS),
        "TOP": np.broadcast_to(top, len(rings)) * 1.0,
        "BOTM": np.array([np.broadcast_to(b, len(rings)) for b in botm], float),
        "VERTICES": np.array(POINTS, float),
        "IAVERT": np.cumsum([1, *map(len, closed)]),
        "JAVERT": np.concatenate(closed) + 1,
        "IDOMAIN": np.broadcast_to(idomain, shape),
    }
    return grb(folder / "m.disv.grb", "DISV", **arrays | more)


def discharge(mesh, k=1, sides=("west", "east"), levels=1, **options):
    darcy = spde.Darcy(spde.Hierarchy.refine(mesh, levels), k, *sides, tolerance=1e-10, **options)
    return darcy.solve(0).outflow * mesh.side(sides[1]).area


@pytest.mark.parametrize(
    ("name", "count", "volume"),
    [("freyberg/freyberg.dis.grb", 705, 1.301996139e9), ("quadtree.disv.grb", 218, 4.9e7)],
)
def test_real_grids_have_flopys_cells(flopy, shared, name, count, volume):
    mesh, grid = (
        spde.Mesh.read(shared / "modflow" / name),
        flopy.mf6.utils.MfGrdFile(shared / "modflow" / name).modelgrid,
    )
    assert (mesh.n_cells, mesh.volumes.sum()) == (count, pytest.approx(volume, rel=1e-9))
    centers = np.column_stack([grid.xcellcenters.ravel(), grid.ycellcenters.ravel()])
    np.testing.assert_allclose(mesh.centers[:, :2], centers[grid.idomain.ravel() > 0], atol=1e-3)
    assert spde.Mesh.from_flopy(grid).fingerprint == mesh.fingerprint


def test_freybergs_raster_is_its_conductivity_to_four_decimals(tmp_path, shared):
    mesh = spde.Mesh.read(shared / "modflow/freyberg/freyberg.dis.grb")
    k = spde.io.read_permeability(shared / "modflow/freyberg/freyberg.npf", mesh)
    # What rounds to 0 is the raster's code for no data.
    with pytest.raises(InputError, match=f"NODATA at {np.count_nonzero(k < 5e-5)} "):
        spde.io.read_permeability(shared / "modflow/freyberg/k11.asc", mesh)
    text = (
        (shared / "modflow/freyberg/k11.asc")
        .read_text()
        .replace("NODATA_VALUE 0.0", "NODATA_VALUE -9")
    )
    (tmp_path / "k.asc").write_text(text)
    assert np.abs(spde.io.read_permeability(tmp_path / "k.asc", mesh) - k).max() <= 5e-5


def test_layers_that_step_conduct_as_in_modflow_and_never_into_each_other(tmp_path):
    # The second column's top layer lies exactly beside the first one's lower layer.
    path = dis(tmp_path, [10, 30, 20], [5], [4, 2, 9], [[2, 0, 6], [0, -3, 5]])
    mesh, k = spde.Mesh.read(path), np.array([[1, 2, 3], [40, 50, 60]])
    assert sorted(np.diff(mesh.graph().indptr)) == [2, 2, 2, 2, 3, 3]
    expected = (1 / ([10, 30, 20] / (5 * k * np.array([[2, 2, 3], [2, 3, 1]]))).sum(axis=1)).sum()
    layered = np.column_stack([k.ravel(), k.ravel(), 0 * k.ravel()])
    for levels in (1, 2):
        assert discharge(mesh, layered, levels=levels) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("rings", [RINGS, [[0, 1, 3, 4], *RINGS[1:]]])
def test_a_vertex_grid_joins_cells_that_step_or_hang(tmp_path, rings):
    mesh = spde.Mesh.read(disv(tmp_path, [10, 30, 30, 30], [[0, 25, 25, 25]], rings=rings))
    np.testing.assert_allclose(mesh.volumes, [4000, 500, 250, 250])
    assert discharge(mesh) == pytest.approx(1 / (20 / 200 + 10 / 100), rel=1e-8)


@pytest.mark.parametrize("vertex", [False, True])
def test_water_passes_through_idomain_minus_one_but_not_zero(tmp_path, vertex):
    def read(middle):
        idomain = np.array([1, middle, middle, 2])[:, None]
        if vertex:
            return spde.Mesh.read(disv(tmp_path, 9, [7, 7, 4, 0], idomain))
        return spde.Mesh.read(dis(tmp_path, [20, 10], [20], 9, [7, 7, 4, 0], idomain[:, None]))

    through, closed = read(-1), read(0)
    assert discharge(through, sides=("top", "bottom")) == pytest.approx(600 / 6, rel=1e-8)
    assert closed.graph().nnz == through.graph().nnz - through.n_cells
    assert closed.fingerprint != through.fingerprint


@pytest.mark.parametrize("kind", ["dis", "polygons", "triangles"])
def test_a_turned_grid_lies_on_the_map_and_conducts_along_its_own_axes(tmp_path, kind):
    place = {"XORIGIN": 5e5, "YORIGIN": 4e6, "ANGROT": 30.0}
    rings = RINGS if kind == "polygons" else [[0, 4, 3], [0, 3, 1], [1, 3, 7, 5]]
    path = dis(tmp_path, [20, 10], [5, 15], 2, [0], **place)
    path = path if kind == "dis" else disv(tmp_path, 2, [0], rings=rings, **place)
    own, mapped = (spde.Mesh.read(path, coordinates=c) for c in ("grid", "map"))
    turned = (own.centers @ [1, 1j, 0]) * np.exp(1j * np.pi / 6) + 5e5 + 4e6j
    np.testing.assert_allclose(mapped.centers @ [1, 1j, 0], turned, atol=1e-6, rtol=0)
    k = np.tile([7, 3, 0.1], (own.n_cells, 1))
    assert discharge(mapped, k) == pytest.approx(7 * 40 / 30, rel=1e-6)
    assert discharge(mapped, k, ("north", "south")) == pytest.approx(3 * 60 / 20, rel=1e-6)
    assert own.side("north").center[1] == pytest.approx(20)
    with pytest.warns(spde.AccuracyWarning, match="ANGROT"):
        spde.Hierarchy.refine(spde.Mesh.read(path), 1)[0].locate(own.centers)


def test_columns_and_multipliers_count_columns_east_and_rows_south(tmp_path):
    mesh = spde.Mesh.read(dis(tmp_path, [10] * 3, [10] * 2, 8, [5, 0]))
    well = spde.Well.column(mesh, 3, 1, 0.1, rate=1, layers=(2, 2))
    np.testing.assert_allclose(well.segments, [[(25, 15, 5), (25, 15, 0)]])
    multipliers = np.ones((12, 6))
    multipliers[mesh.centers[:, 1] > 10, 3] = 0.25  # the first row's J+, which is its south
    flow = discharge(mesh, 1, ("north", "south"), multipliers=multipliers)
    assert flow == pytest.approx(240 / (5 + 10 / 0.25 + 5))
    well = spde.Well.column(spde.Mesh.read(disv(tmp_path, 8, [5, 0])), 1, 1, 0.1, rate=1)
    np.testing.assert_allclose(well.segments[:, :, 2], [[8, 5], [5, 0]], atol=1e-12)
    np.testing.assert_allclose(well.segments[:, :, :2], 10)


def test_arrays_over_all_cells_give_the_active_ones(tmp_path):
    idomain = np.arange(24).reshape(2, 3, 4) % 5
    mesh = spde.Mesh.read(dis(tmp_path, [1] * 4, [1] * 3, 2, [1, 0], idomain))
    k = np.where(idomain, np.arange(24.0).reshape(2, 3, 4), -999)
    np.save(tmp_path / "k.npy", k)
    np.savetxt(tmp_path / "rows.txt", k.reshape(6, 4))
    words = list(map(str, k.ravel()))
    (tmp_path / "k.ref").write_text("\n".join(" ".join(words[i : i + 10]) for i in (0, 10, 20)))
    for name in ("k.npy", "rows.txt", "k.ref"):
        np.testing.assert_array_equal(spde.io.read_permeability(tmp_path / name, mesh), k[k > 0])
    (tmp_path / "m.npf").write_text(
        "begin options\n k33overk\nend options\nBEGIN GRIDDATA\n k # horizontal\n"
        " OPEN/CLOSE 'k.ref' FACTOR 2 IPRN 1\n K33 LAYERED\n CONSTANT 0.1\n"
        " INTERNAL FACTOR 0.5\n 11*1 1.0D0\nEND GRIDDATA\n"
    )
    k = 2 * k[k > 0]
    expected = np.column_stack([k, k, k * np.where(mesh.centers[:, 2] > 1, 0.1, 0.5)])
    np.testing.assert_allclose(spde.io.read_permeability(tmp_path / "m.npf", mesh), expected)
    np.testing.assert_allclose(spde.io.read_property(tmp_path / "m.npf", mesh, "k"), k)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("vertex", [False, True])
def test_flopy_loads_the_realizations_that_the_command_writes(flopy, tmp_path, vertex):
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    idomain = np.arange(8).reshape(2, 4) % 5 if vertex else np.arange(48).reshape(2, 2, 12) % 5
    common = {"nlay": 2, "top": 20, "botm": [10, 0], "idomain": idomain, "xorigin": 7, "angrot": 9}
    if vertex:
        vertices = [(i, *point) for i, point in enumerate(POINTS)]
        cells = [(i, 0, 0, len(ring), *ring) for i, ring in enumerate(RINGS)]
        flopy.mf6.ModflowGwfdisv(model, ncpl=4, nvert=8, vertices=vertices, cell2d=cells, **common)
    else:
        flopy.mf6.ModflowGwfdis(model, nrow=2, ncol=12, delr=5, delc=5, **common)
    k = 1.0 + np.arange(idomain.size).reshape(idomain.shape)
    k33 = {"filename": "k33.bin", "binary": True, "data": k / 8}
    flopy.mf6.ModflowGwfnpf(model, k=k, k33=k33)
    simulation.write_simulation(silent=True)

    options = f"--mesh {tmp_path}/mfsim.nam --permeability {tmp_path}/m.npf -n 2 --seed 4"
    cli.main(f"sample {options} --correlation-length 40 -o {tmp_path}/k{{}}.txt".split())
    (tmp_path / "m.npf").write_text(
        "BEGIN GRIDDATA\nICELLTYPE\nCONSTANT 0\nK\nOPEN/CLOSE k1.txt\n"
        "K33\nOPEN/CLOSE k1_k33.txt\nEND GRIDDATA\n"
    )
    loaded = flopy.mf6.MFSimulation.load(sim_ws=tmp_path, verbosity_level=0).get_model()
    hierarchy = spde.Hierarchy.refine(spde.Mesh.from_flopy(model.modelgrid), 1)
    factor = np.zeros(idomain.shape)
    factor[idomain > 0] = np.exp(spde.Sampler(hierarchy, spde.Matern(40), seed=4).sample(1))
    np.testing.assert_allclose(loaded.npf.k.array, k * factor, rtol=1e-6)
    np.testing.assert_allclose(loaded.npf.k33.array, k * factor / 8, rtol=1e-6)
    centers = spde.Mesh.from_flopy(model.modelgrid, coordinates="map").centers
    found = [model.modelgrid.intersect(*center) for center in centers]
    assert np.ravel_multi_index(np.transpose(found), k.shape).tolist() == list(
        np.flatnonzero(idomain)
    )


@pytest.mark.parallel
def test_written_cells_and_arrays_are_read_back(tmp_path, common_tmp):
    mesh = spde.Mesh.read(disv(tmp_path, [9, 8, 8, 7], [5, 0], [[1, 1, 0, 1], [1, 0, 1, 1]]))
    level = spde.Hierarchy.refine(mesh, 1)[0]
    for name in ("k.vtu", "k.txt"):
        path = spde.io.write_fields(common_tmp / name, level, level.volumes, names="k")
        np.testing.assert_allclose(spde.io.read_permeability(path, mesh), mesh.volumes)
    np.testing.assert_allclose(spde.Mesh.read(common_tmp / "k.vtu").volumes, mesh.volumes)
    with pytest.raises(InputError, match="holds one field"):
        spde.io.write_fields(common_tmp / "two.txt", level, [level.volumes] * 2)
    assert not (common_tmp / "two.txt").exists()


@pytest.mark.parametrize(("vertex", "levels"), [(True, 1), (False, 1), (False, 2)])
def test_the_map_of_a_layer_has_all_its_cells_however_they_step(tmp_path, vertex, levels):
    top = np.array([9, 19, 29, 39])
    path = disv(tmp_path, top, [top - 1, top - 2])
    path = path if vertex else dis(tmp_path, [7.5] * 4, [20], top, [top - 1, top - 2])
    level = spde.Hierarchy.refine(spde.Mesh.read(path), levels)[0]
    ax = spde.plot.field(level, level.centers[:, 2], Figure().subplots(), axis="layer", position=2)
    drawn = ax.collections[0]
    rings = np.array([shape.vertices for shape in drawn.get_paths()])
    areas = np.abs(np.linalg.det(np.stack([rings[:, :-1], rings[:, 1:]], 2)).sum(axis=1)) / 2
    assert areas.sum() == pytest.approx(600 * levels)
    assert set(np.floor(drawn.get_array()).tolist()) == set(top - 2)
    with pytest.raises(InputError, match="Layer 3 of 2"):
        spde.plot.field(level, level.volumes, ax, axis="layer", position=3)


@pytest.mark.parametrize("real", [True, False])
def test_the_freyberg_example_is_close_to_modflow(
    flopy, request, tmp_path, monkeypatch, capsys, real
):
    folder = request.getfixturevalue("shared") / "modflow/freyberg" if real else None
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        sys, "argv", ["freyberg", "--samples", "8", *["--model", str(folder)] * real]
    )
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/freyberg.py"))
    example["plt"].close("all")
    assert ("made-up" in capsys.readouterr().out) != real
    assert (tmp_path / "output/freyberg.png").is_file()
    inflow = example["sources"] @ example["mesh"].volumes
    assert example["darcy"].solve(0).well_rates.sum() == pytest.approx(-inflow)
    if real:
        theirs = flopy.utils.HeadFile(folder / "freyberg.hds").get_data()
        assert np.abs(example["heads"] - theirs[theirs < 1e29]).mean() < 0.25


def test_bad_grids_are_refused_by_their_cause(tmp_path, monkeypatch):
    def refused(path, words):
        with pytest.raises(InputError, match=words):
            spde.Mesh.read(path)

    refused(grb(tmp_path / "u.disu.grb", "DISU"), "DISU grid is not supported")
    refused(dis(tmp_path, [1, 1], [1], [3, 1], [1]), "layer 1, row 1, column 2, from 1 down to 1")
    refused(dis(tmp_path, [1], [1], 3, [1], 0), "no active cell")
    refused(dis(tmp_path, [1, -1], [1], 3, [1]), "DELR")
    refused(dis(tmp_path, [1], [1], 3, [1], NROW=2**31 - 1), "BOTM has 1 values")
    refused(disv(tmp_path, 1, [0], rings=[[0, 1, 9]]), "vertex that is not among")
    refused(disv(tmp_path, [1, 5], [[0, 4]], rings=RINGS[1:2] * 2), "Cells 1 and 2 .* overlap")
    path = disv(tmp_path, 1, [0])
    content = path.read_bytes()
    for size in range(3, len(content), 61):
        path.write_bytes(content[:size])
        refused(path, "truncated")
    with pytest.raises(InputError, match="DISU"):
        spde.Mesh.from_flopy(SimpleNamespace(grid_type="unstructured"))
    (tmp_path / "m.dis").write_text("BEGIN GRIDDATA\nEND GRIDDATA\n")
    refused(tmp_path / "m.dis", "mfsim.nam")
    (tmp_path / "mfsim.nam").write_text("BEGIN MODELS\nEND MODELS\n")
    monkeypatch.setitem(sys.modules, "flopy", None)
    with pytest.raises(MissingDependencyError, match=r"spdesampler\[modflow\]"):
        spde.Mesh.read(tmp_path / "mfsim.nam")
