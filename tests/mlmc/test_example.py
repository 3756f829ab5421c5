"""The example of quantiles runs, and its numbers fit together."""

import pytest
from test_examples import run  # noqa: F401


@pytest.mark.parallel
def test_the_quantiles_enclose_the_geometric_mean(run):  # noqa: F811
    example = run("quantiles", "--rtol 0.1")
    low, median, high = example.result.quantiles
    assert example.result.converged
    # In two dimensions, the effective permeability's median is close to the geometric mean.
    assert median.value == pytest.approx(20, abs=3.5 * median.standard_error + 0.5)
    assert low.interval[1] < median.value < high.interval[0]
    assert (example.risk.value < 0.1) == (low.value > 12)
