import numpy as np
import pytest

from spdesampler import Hierarchy, InputError, Mesh, ResourceError
from spdesampler.fem.space import FluxSpace
from spdesampler.mesh.box.grid import Grid


@pytest.mark.parametrize("d", [2, 3])
def test_closed_forms_agree_with_the_unstructured_cells(d):
    rng = np.random.default_rng(d)
    part = Grid([np.cumsum(rng.uniform(0.5, 2, n + 1)) for n in (3, 2, 4)[:d]]).part()
    general = Mesh.from_arrays(*part.connectivity()[:2]).part()
    assert part.volumes == pytest.approx(general.volumes)
    assert part.centers == pytest.approx(general.centers)
    root = rng.normal(size=(d, d))
    for resistance in (rng.uniform(1, 9, (part.size, d)), (root @ root.T + np.eye(d))[None]):
        schur = []
        for cells in (part, general):
            space = FluxSpace.of(cells, lambda r=resistance: r)
            B = space.divergence().toarray()
            schur.append(B @ np.linalg.solve(space.mass_matrix().toarray(), B.T))
        assert schur[0] == pytest.approx(schur[1], abs=1e-10)


@pytest.mark.parametrize("d", [2, 3])
def test_incidence_forms_a_complex(d):
    part = Grid.box((1, 2, 3)[:d], (3, 4, 2)[:d]).part(np.array([0, 1, 4, 5, 11]))
    incidence, B = part.incidence(), FluxSpace.of(part, None).divergence()
    if d == 3:
        assert abs(incidence.curl @ incidence.gradient).max() == 0
        assert abs(B @ incidence.curl).max() == 0
    else:
        assert abs(B @ incidence.gradient).max() == 0
        turned = (incidence.gradient @ incidence.coordinates)[:, ::-1] * [1, -1]
        assert turned == pytest.approx(part.faces.normals)


def test_cells_are_numbered_x_fastest_whatever_the_padding():
    level = Hierarchy.refine(Mesh.box((3, 4), (3, 2), padding=2.5), 1)[0]
    assert level.centers.tolist() == [[x + 0.5, y] for y in (1, 3) for x in range(3)]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (((1, -1), (2, 2)), "positive and finite"),
        (((1,), (2,)), "two or three"),
        (((1, 1), (2, 2, 2)), "one for each"),
        (((1, 1), (2.5, 2)), "whole number"),
        (((1, 1), (2, 2), -1), "not be negative"),
    ],
)
def test_impossible_boxes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Mesh.box(*arguments)


@pytest.mark.parametrize("cells, levels", [(10**6, 1), (10**14, 1), (4, 40), (4, 5000)])
def test_a_box_beyond_memory_is_refused_at_once(cells, levels):
    with pytest.raises(ResourceError, match="GB"):
        Hierarchy.refine(Mesh.box((1, 1, 1), (cells,) * 3), levels)
