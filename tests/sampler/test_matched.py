"""The noise of refined pairs in a hierarchy of `coarsened("auto")`."""

import numpy as np
import pytest
from cases import alone, quiet, triangles, whole

from spdesampler import Hierarchy, Matern, Mesh, Sampler

pytestmark = quiet
MESHES = {
    "square": lambda: Mesh.box((1, 2), (5, 4)),
    "cube": lambda: Mesh.box((1, 1, 1), 2),
    "triangles": lambda: triangles(3),
}
every_mesh = pytest.mark.parametrize("kind", list(MESHES))


def samplers(kind):
    plain = Hierarchy.refine(MESHES[kind](), 2)
    return [Sampler(levels, Matern(0.25), 4) for levels in (plain, plain.coarsened("auto"))]


@every_mesh
def test_the_noise_stays_white_and_the_means_of_a_pair_come_closer(kind):
    gaps = []
    for sampler in samplers(kind):
        fine, coarse = list(alone(sampler.hierarchy))[:2]
        units = np.eye(sampler.noise_size(fine))
        rows = sampler.coarsen_noise(units, fine)
        assert np.allclose(rows.T @ rows, np.eye(rows.shape[1]), 0, 1e-12)
        gap = sampler.field(units, fine) @ fine.volumes
        gap -= sampler.field(rows, coarse) @ coarse.volumes
        gaps.append(gap @ gap)
    assert gaps[1] < gaps[0] / 3


@pytest.mark.parallel
@every_mesh
def test_each_level_keeps_its_fields_and_a_pair_is_the_same_on_any_ranks(kind):
    plain, sampler = samplers(kind)
    levels = sampler.hierarchy
    for level in list(levels)[:2]:
        expected = plain.sample(1, alone(plain.hierarchy)[level.index])
        assert np.allclose(whole(level, sampler.sample(1, level)), expected)
    coarse = whole(levels[1], sampler.sample_pair(1)[1])
    assert np.allclose(coarse, sampler.sample_pair(1, alone(levels)[0])[1], 0, 1e-9)


def test_a_long_axis_has_its_noise_summed(monkeypatch):
    monkeypatch.setattr("spdesampler.sampler.matched._LONGEST", 8)
    plain, sampler = samplers("square")
    assert np.allclose(plain.sample_pair(0)[1], sampler.sample_pair(0)[1])
