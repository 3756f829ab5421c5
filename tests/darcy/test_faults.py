"""Flow where faces do not match: faults, pinch-outs, steps and hanging nodes."""

import numpy as np
import pytest
from cases import alone, quiet, whole
from grids import grdecl, layers
from hypothesis import given, settings
from hypothesis import strategies as st

import spdesampler as spde
from spdesampler import Darcy, Hierarchy, InputError, Mesh

pytestmark = quiet
parallel = pytest.mark.parallel


def read(folder, text):
    (folder / "grid.grdecl").write_text(text)
    return Mesh.read(folder / "grid.grdecl")


def faulted_box(seed, shape=(3, 2, 3)):
    """The box [0, nx] × [0, ny] × [0, nz], in which every column has flat layers of its own."""
    nx, ny, nz = shape
    rng = np.random.default_rng(seed)
    x, y = (np.arange(2) - 0.5)[None], (np.arange(2) - 0.5)[:, None, None]
    tops = np.arange(nz + 1.0)[:, None, None, None, None] + np.zeros((ny, 2, nx, 2))
    for weight in (1, x, y):
        tops[1:-1] += 0.2 * weight * rng.uniform(-1, 1, (nz - 1, ny, 1, nx, 1))
    return np.stack([tops[:-1], tops[1:]], axis=1)


def assert_uniform_flow(levels, k, axis, solver="cholesky"):
    name, size = "xyz"[axis], np.ptp(levels.mesh.bounds, axis=0)
    darcy = Darcy(levels, k, f"{name}min", solver=solver)
    error = 1e-9 if solver == "cholesky" else 1e-5
    for level in levels:
        solution = darcy.solve(0, level)
        assert solution.outflow == pytest.approx(k / size[axis], rel=error)
        assert np.allclose(
            solution.velocity, k / size[axis] * np.eye(len(size))[axis], 0, error * k
        )
        assert np.allclose(solution.pressure, 1 - level.centers[:, axis] / size[axis], 0, error)


@settings(max_examples=8)
@given(seed=st.integers(0, 999), axis=st.integers(0, 2), ratio=st.integers(3, 8))
def test_uniform_flow_crosses_scissor_faults_exactly(tmp_path_factory, seed, axis, ratio):
    mesh = read(tmp_path_factory.mktemp("grid"), grdecl(faulted_box(seed)))
    assert mesh.side("boundary").area == pytest.approx(42)
    assert_uniform_flow(Hierarchy.agglomerate(Hierarchy.refine(mesh, 2), 2, ratio), 3, axis)


@parallel
@pytest.mark.parametrize(
    "solver", ["cholesky", "amg", pytest.param("minres", marks=pytest.mark.hypre)]
)
def test_faults_work_on_any_ranks(common_tmp, solver):
    folder = common_tmp / str(spde.world().rank)
    folder.mkdir()
    mesh = read(folder, grdecl(faulted_box(1, (4, 3, 3))))
    levels = Hierarchy.agglomerate(Hierarchy.refine(mesh, 2), 2, 3)
    assert_uniform_flow(levels, 2, 0, solver)
    k = np.exp(np.random.default_rng(0).normal(size=(36, 3)))
    options = {"multipliers": np.random.default_rng(1).random((36, 6))}
    darcy = Darcy(levels, k, 1, 4, solver, **options)
    serial = Darcy(alone(levels), k, 1, 4, "cholesky", **options)
    for level in levels:
        pressure = whole(level, darcy.solve(0, level).pressure)
        assert np.allclose(pressure, serial.solve(0, level.index).pressure, 0, 1e-5)


def test_layers_that_jump_converge_to_the_resolved_grid(tmp_path):
    """The right half is half a layer deeper. A box with half layers has no fault."""
    zcorn = layers(4, 1, 3)
    zcorn[..., 2:, :] += 0.5
    k = np.array([1.0, 8, 2])
    levels = Hierarchy.refine(read(tmp_path, grdecl(zcorn)), 4)
    darcy = Darcy(levels, np.repeat(k, 4), 1, 2)
    rates = np.array([3 * darcy.outflow(0, level) for level in levels])
    halves = np.repeat([np.r_[np.repeat(k, 2), 0], np.r_[0, np.repeat(k, 2)]], 4, axis=0).T
    section = Hierarchy.refine(Mesh.box((4, 3.5), (8, 7)), 6)
    errors = np.abs(rates / (3.5 * Darcy(section, halves.ravel(), "xmin").outflow(0)) - 1)
    assert (np.diff(errors[:3]) > 0).all()
    assert errors[0] < 0.002


def test_layers_that_do_not_conduct_across_still_cross_a_fault(tmp_path):
    """Each cell feeds its two neighbours by their overlaps, as in a simulator."""
    zcorn = layers(2, 1, 2)
    zcorn[..., 1, :] += 0.5
    levels = Hierarchy.refine(read(tmp_path, grdecl(zcorn, step=(50, 1))), 1)
    sealed, leaky = (Darcy(levels, [[1, 1, kz]] * 4, 1, 2).outflow(0) for kz in (0, 1e-3))
    assert 0.7 * leaky < sealed < leaky


@pytest.mark.parametrize(
    "keywords, passes",
    [
        ("ACTNUM\n1 0 1 /", False),
        ("ACTNUM\n1 0 1 /\nPINCH\n0.2 /", True),
        ("PORO\n3*.2 /\nMINPV\n.1 /\nPINCH\n/", True),
        ("PORO\n3*.2 /\nMINPV\n.1 /\nPINCH\n1* NOGAP /", False),
        ("PORO\n.2 0 .2 /\nMINPV\n.1 /\nPINCH\n/", False),
    ],
)
def test_pinch_joins_cells_across_thin_inactive_ones(tmp_path, keywords, passes):
    zcorn = np.interp(layers(1, 1, 3), [0, 1, 2, 3], [0, 1, 1.1, 3.1])
    levels = Hierarchy.refine(read(tmp_path, f"{grdecl(zcorn)}{keywords}\n"), 3)
    darcy = Darcy(levels, [1, 4], 5, 6)
    assert [darcy.outflow(0, level) for level in levels] == pytest.approx([passes / 1.5] * 3)


def test_block_centred_cells_are_joined_over_steps(tmp_path):
    text = "DIMENS\n3 1 1 /\nDX\n3*10 /\nDY\n3*5 /\nDZ\n3*2 /\nTOPS\n100 103 104 /\n"
    levels = Hierarchy.agglomerate(Hierarchy.refine(read(tmp_path, text), 2), 2, 3)
    assert levels[2].n_cells == 1
    assert [Darcy(levels, 6, 1, 2).outflow(0, n) for n in levels] == pytest.approx([0.2] * 3)


def glued(left, right, d, simplices):
    """Two unit boxes side by side, with their own numbers of cells."""
    make = Mesh.triangulated_box if simplices else Mesh.box
    (a, cells, _), (b, others, _) = (make([1] * d, n).part().connectivity() for n in (left, right))
    return Mesh.from_arrays(np.vstack([a, b + np.eye(d)[0]]), np.vstack([cells, others + len(a)]))


@parallel
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("right", [1, 3])
def test_uniform_flow_passes_hanging_nodes(d, simplices, right):
    levels = Hierarchy.agglomerate(Hierarchy.refine(glued(2, right, d, simplices), 2), 2, 4)
    for axis in (0, 1):
        assert_uniform_flow(levels, 5, axis)


def test_a_field_without_embedding_is_continuous_at_hanging_nodes():
    levels = Hierarchy.refine(glued(8, 16, 2, False), 1)
    sampler = spde.Sampler(levels, spde.Matern(0.5), embedding="none")
    F = sampler.field(np.eye(sampler.noise_size())).T
    a, b = levels[0].locate([(0.99, 0.51), (1.01, 0.51)])
    assert F[a] @ F[b] / np.linalg.norm(F[a]) / np.linalg.norm(F[b]) > 0.95


@pytest.mark.parametrize("box", [False, True])
@pytest.mark.parametrize("factor", [0.01, 0.5, 3, 0])
def test_a_multiplier_scales_the_two_point_transmissibility(tmp_path, box, factor):
    (tmp_path / "rock.inc").write_text(f"PERMX\n2 2 6 6 /\nMULTX\n1 {factor} 1 7 /\n")
    grid = grdecl(layers(4, 1, 1), step=(10, -1))
    mesh = Mesh.box((40, 1, 1), (4, 1, 1)) if box else read(tmp_path, grid)
    levels = Hierarchy.refine(mesh, 3).coarsened(1)
    darcy = Darcy.from_deck(levels, tmp_path / "rock.inc", inlet="xmin")
    expected = factor / (factor * (15 / 2 + 15 / 6) + 5 / 2 + 5 / 6)
    assert [darcy.outflow(0, n) for n in levels] == pytest.approx([expected] * 4, 1e-5, 1e-8)


@pytest.mark.parametrize("step", [(1, 1), (1, -1)], ids=["right-handed", "left-handed"])
def test_multz_acts_on_the_lower_face(tmp_path, step):
    mesh = read(tmp_path, f"{grdecl(layers(1, 1, 2), step=step)}PERMX\n2*1 /\nMULTZ\n.1 1 /\n")
    levels = Hierarchy.refine(mesh, 1)
    darcy = Darcy.from_deck(levels, tmp_path / "grid.grdecl", inlet=5, outlet=6)
    assert darcy.outflow(0) == pytest.approx(1 / 11)
    with pytest.warns(spde.AccuracyWarning, match="MULTZ.*from_deck"):
        Darcy(levels, 1, 5, 6)


def test_ads_is_refused_by_name_on_faults(tmp_path):
    pytest.importorskip("petsc4py")
    levels = Hierarchy.refine(read(tmp_path, grdecl(faulted_box(0))), 1)
    with pytest.raises(InputError, match="faults or hanging nodes"):
        spde.Sampler(levels, spde.Matern(2), embedding="none", solver="ads").sample(0)
