"""A pickle holds an object's definition, so that process pools can work with it."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from cases import every_kind, hierarchy, quiet

import spdesampler as spde

pytestmark = quiet


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


@every_kind
def test_copies_give_the_same_values_and_hold_no_solvers(kind):
    levels = hierarchy(kind)
    d = levels.mesh.dimension
    sampler = spde.Sampler(levels, spde.Matern(0.4), 3).conditioned([[0.3] * d], [1.0])
    darcy = spde.Darcy(levels, 1 + levels.mesh.centers, "xmin")
    quantities = [
        darcy.outflow,
        darcy.pressure_at([0.4] * d),
        darcy.pressure_in([lambda x: x[:, 0] < 0.5]),
    ]
    before = len(pickle.dumps((sampler, quantities)))
    values = [[q(sampler.sample(1, level), level) for q in quantities] for level in levels]
    assert len(pickle.dumps((sampler, quantities))) < 1.05 * before
    other, others, level = copied((sampler, quantities, levels[1]))
    assert other.fingerprint == sampler.fingerprint
    for copy, quantity, value in zip(others, quantities, values[1], strict=True):
        assert copy.fingerprint == quantity.fingerprint
        assert copy(other.sample(1, level), level) == pytest.approx(value, rel=1e-6)


def test_expansions_wells_and_results_can_be_copied():
    levels = hierarchy("box")
    sampler = spde.KarhunenLoeve(levels, spde.Matern(0.5))
    wells = [spde.Well((x, 0.5), 1e-3, pressure=x) for x in (0.2, 0.8)]
    rates = spde.Darcy(levels, wells=wells).well_rates
    result = spde.mlmc.estimate(sampler, rates, samples=[4, 4, 4])
    again = spde.mlmc.estimate(copied(sampler), copied(rates), samples=[4, 4, 4])
    assert again.mean == pytest.approx(copied(result).mean)


def test_a_process_pool_takes_samples():
    sampler = spde.Sampler(hierarchy("box"), spde.Matern(0.4))
    outflow = spde.Darcy(sampler.hierarchy).outflow
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(outflow, pool.map(sampler.sample, range(2))))
    assert np.allclose(found, [outflow(sampler.sample(i)) for i in range(2)])
