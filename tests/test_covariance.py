import math
import warnings
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdesampler import AccuracyWarning, InputError, Matern
from spdesampler.covariance import correlation, reach


@given(st.floats(0, 30), st.floats(0.1, 10))
def test_half_integer_smoothness_has_its_closed_form(r, length):
    lag = [0.6 * r * length, 0.8 * r * length]
    for nu, polynomial in {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}.items():
        assert Matern(length, 2, nu)(lag) == pytest.approx(2 * polynomial * np.exp(-r), 1e-9, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [1, 3, 20, 49, 300])
def test_smooth_correlations_are_right_at_all_distances(n):
    """For ν = n + 1/2 the correlation is exp(−r) times a polynomial, summed here in decimals."""
    f = math.factorial
    for r in [1e-300, 1e-101, 1e-99, 1e-20, 1e-7, 2e-5, 1e-3, 0.5, 4, 30, 600, 1e4]:
        x = Decimal(r)
        terms = (f(n + i) // (f(i) * f(n - i)) * (2 * x) ** (n - i) for i in range(n + 1))
        exact = float((-x).exp() * f(n) / f(2 * n) * sum(terms))
        assert correlation(r, n + 0.5) == pytest.approx(exact, rel=1e-12, abs=0)


@pytest.mark.filterwarnings("error")
@given(st.floats(1e-3, 50), st.lists(st.floats(min_value=0), max_size=20))
def test_correlation_falls_from_1_to_0(nu, distances):
    r = np.sort([0, 1e4, 2e9, 1e300, np.inf, *distances])
    values = correlation(r, nu)
    assert values[0] == 1 and (np.diff(values) <= 1e-12).all() and not values[r >= 1e4].any()
    assert np.isnan(correlation(np.nan, nu))


@pytest.mark.filterwarnings("error")
def test_a_rough_field_decorrelates_at_the_tiniest_lags():
    # Near 0, 1 − correlation is proportional to r^(2ν).
    lost = 1 - Matern(1, nu=0.002)([[1e-20, 0], [0, 1e-170], [1e-320, 0], [1e200, 1e200]])
    assert lost[1:] == pytest.approx([lost[0] * 10**-0.6, lost[0] * 10**-1.2, 1], rel=1e-6)
    with pytest.raises(InputError, match="negative"):
        correlation([1, -1], 1)


def test_the_reach_has_no_upper_limit():
    assert [reach(0.5, np.exp(-r)) for r in (0.01, 2.95, 99.95)] == [0.1, 3, 100]


@pytest.mark.parametrize("angle", [30, -45, 22.5, 5, 180, 360])
def test_a_rotation_that_looks_like_degrees_gets_a_hint(angle):
    with pytest.warns(AccuracyWarning, match=rf"np\.radians\({angle}\)") as caught:
        assert Matern((10, 1), rotation=angle).rotation == angle
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("angle", [0, 1, -3, 4.71, 6.28, 2 * np.pi, np.radians(405), np.eye(2)])
def test_a_rotation_in_radians_gets_none(angle):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Matern((10, 1), rotation=angle)
    assert not caught


def test_rotation_turns_the_long_axis_anticlockwise():
    model = Matern((10, 1), nu=0.5, rotation=np.pi / 6)
    along, across = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
    assert model([10 * along, across]) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name, options", [("Exponential", {}), ("Matern", {"nu": 1.7})])
def test_gstools_models_keep_their_covariance(dimension, name, options):
    gstools = pytest.importorskip("gstools")
    model = getattr(gstools, name)(
        dim=dimension,
        var=2.5,
        len_scale=[4, 2, 0.5][:dimension],
        angles=[0.4, -0.7, 1.1][: 2 * dimension - 3],
        rescale=1.3,
        **options,
    )
    lags = np.random.default_rng(0).normal(size=(20, dimension))
    assert Matern.from_gstools(model)(lags) == pytest.approx(model.cov_spatial(lags.T), rel=1e-10)
    with pytest.raises(InputError, match="not Gaussian"):
        Matern.from_gstools(gstools.Gaussian(dim=2))
    with pytest.raises(InputError, match="nugget"):
        Matern.from_gstools(gstools.Exponential(dim=2, nugget=0.1))


@pytest.mark.parametrize("nu", [0.5, 1, 2.5])
def test_correlation_at_the_inla_range_is_near_0_14(nu):
    assert Matern.from_inla(7, sigma=3, nu=nu)([7, 0]) / 9 == pytest.approx(0.137, abs=0.004)


@pytest.mark.parametrize(
    "arguments, message",
    [
        *[({"correlation_length": bad}, "positive and finite") for bad in (0, -1, np.nan, np.inf)],
        ({"correlation_length": "long"}, "real numbers"),
        ({"correlation_length": (1, 2, 3, 4)}, "one for each axis"),
        ({"variance": 0}, "variance must be positive"),
        ({"nu": 0}, "nu must be positive"),
        ({"nu": 1e3}, "at most"),
        ({"rotation": [[1, 1], [0, 1]]}, "orthogonal"),
    ],
)
def test_impossible_parameters_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Matern(**{"correlation_length": 1} | arguments)
