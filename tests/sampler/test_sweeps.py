"""The compiled sweeps, against a dense solve of the mixed finite element equations."""

import functools
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdesampler import Hierarchy, Matern, Mesh, Sampler
from spdesampler.mesh.box.grid import Grid
from spdesampler.sampler import axes, sweeps
from spdesampler.sampler.equation import Equation
from spdesampler.sampler.transform import Transform


def operator(widths):
    """W^(−1/2) B M⁻¹ Bᵀ W^(−1/2) of one axis."""
    mass = np.diag(widths[1:] + widths[:-1]) / 3
    mass += (np.diag(widths[1:-1], 1) + np.diag(widths[1:-1], -1)) / 6
    gradient = np.diff(np.diag(widths**-0.5), axis=0)
    return gradient.T @ np.linalg.solve(mass, gradient)


def exact(widths, equation, noise):
    """For `noise` (x, y, z), by each axis's eigenvectors."""
    pairs = [
        np.linalg.eigh(operator(w) * h**2) for w, h in zip(widths, equation.lengths, strict=True)
    ]
    for _, vectors in pairs:
        noise = np.tensordot(noise, vectors, (0, 0))
    noise = noise * sum(np.ix_(*(values for values, _ in pairs)), 1.0) ** -equation.power
    for _, vectors in pairs:
        noise = np.tensordot(noise, vectors, (0, 1))
    return equation.scale * noise / np.sqrt(functools.reduce(np.multiply.outer, widths))


@st.composite
def axis(draw, least):
    n, kind = draw(st.integers(least, 27)), draw(st.sampled_from(["even", "mirrored", "any"]))
    widths = np.ones(n) if kind == "even" else np.random.default_rng(n).uniform(0.3, 3, n)
    start = draw(st.integers(0, n - 1))
    window = draw(st.sampled_from([slice(None), slice(start, draw(st.integers(start + 1, n)))]))
    return (widths + widths[::-1] if kind == "mirrored" else widths), window


@settings(max_examples=150)
@given(
    st.tuples(axis(8), axis(8)) | st.tuples(axis(8), axis(8), axis(1)),
    st.sampled_from([0.5, 1.0, 1.7]),
    st.sampled_from([2**8, 2**15]),
    st.sampled_from([0, 2**26]),
)
def test_any_axes_windows_and_powers(drawn, nu, group, huge):
    (widths, windows), d = zip(*drawn, strict=True), len(drawn)
    grid = Grid([np.r_[0, np.cumsum(w)] for w in widths])
    equation = Equation.of(Matern((3.0, 40.0, 0.7)[:d], nu=nu), d)
    noise = np.random.default_rng(0).normal(size=(2, *grid.shape[::-1]))
    expected = [exact(widths, equation, row.T)[windows].T.ravel() for row in noise]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (("_DENSE", 7), ("_MIRRORED", 4), ("_COMPILED", 0)):
            patch.setattr(axes, name, value)
        patch.setattr(sweeps, "_GROUP", group)
        patch.setattr(sweeps, "HUGE", huge)
        swept = sweeps.Sweeps(grid, equation)(noise.reshape(2, -1).copy(), windows[::-1])
        # The same axes serve the transform that is not compiled.
        patch.setattr(sweeps, "Sweeps", None)
        domain = SimpleNamespace(
            grid=grid, total=grid.n_total, comm=SimpleNamespace(size=1, rank=0)
        )
        plain = Transform(domain, equation).solve(noise.reshape(2, -1))[0].reshape(noise.shape)
    for fields in (swept, plain[(..., *windows[::-1])].reshape(2, -1)):
        assert np.allclose(fields, expected, 0, 1e-10 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore::spdesampler.AccuracyWarning")
@pytest.mark.parametrize(
    ("cells", "covariance"),
    [
        ((701, 90), Matern(0.05, nu=0.5)),
        ((900, 40), Matern(0.05)),
        ((300, 200), Matern(1000.0)),
        ((60, 21, 33), Matern(0.1, nu=0.5)),
    ],
)
def test_a_seed_keeps_its_field_on_any_route(cells, covariance, monkeypatch):
    def draw():
        levels = Hierarchy.refine(Mesh.box((1,) * len(cells), cells), 1)
        return Sampler(levels, covariance, seed=4).sample(2)

    plain = draw()
    monkeypatch.setattr(axes, "_COMPILED", 0)
    monkeypatch.setattr(sweeps, "_GROUP", 2**9)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    swept = draw()
    assert np.allclose(swept, plain, 0, 1e-10) and not np.array_equal(swept, plain)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(sweeps, "HUGE", 0)
    assert np.allclose(draw(), swept, 0, 1e-10)
    monkeypatch.setattr(sweeps, "Sweeps", None)  # as if it did not build
    assert np.allclose(draw(), plain, 0, 1e-10)


def test_the_papers_largest_field_is_allowed_in_five_gigabytes():
    levels = Hierarchy.refine(Mesh.box((1400, 2400), (11712, 20096)), 1)
    least = 8 * (sampler := Sampler(levels, Matern(100))).noise_size()
    assert least < sampler.memory() < (5e9 if sys.platform == "linux" else 9e9)
