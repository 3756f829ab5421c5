"""How a multilevel estimate is spread over its levels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

    from ..mlmc import Result

_Q, _Y = r"$Q_\ell$", r"$Y_\ell = Q_\ell - Q_{\ell+1}$"


def levels(
    result: Result, axes: Sequence[Axes] | np.ndarray | None = None, *, title: str | None = None
) -> FigureBase | None:
    """Plot the mean, the variance, the cost and the samples of each level, on four `axes`.

    Parameters
    ----------
    result : Result
        From `mlmc.estimate` or `mlmc.load`.
    axes : four matplotlib.axes.Axes, optional
        By default, those of a new figure.
    title : str, optional
        Above the figure.

    Returns
    -------
    matplotlib.figure.Figure or None
        The figure on the rank that prints `result`, and None on the others.

    Raises
    ------
    InputError
        If the result has no level yet, or there are not four axes.
    """
    if not getattr(result, "levels", None) or not hasattr(result, "standard_error"):
        raise InputError("result must come from mlmc.estimate, and have at least one level.")
    panels = np.array(axes, object).ravel()
    if axes is not None and len(panels) != 4:
        raise InputError(f"axes must hold four Matplotlib axes, not {len(panels)}.")
    if result.silent:
        return None
    if axes is None:
        from matplotlib import pyplot

        panels = np.ravel(pyplot.subplots(2, 2, figsize=(9, 6.5), layout="constrained")[1])
    mean, variance, cost, samples = panels

    def column(name: str) -> np.ndarray:
        return np.array([getattr(level, name) for level in result.levels], float)

    # On the coarsest level there is no difference: the term is Q itself.
    counts, spread = column("samples"), column("variance")
    error = np.sqrt(spread / np.maximum(counts, 1))
    _curve(mean, np.abs(column("quantity_mean")), _Q)
    _curve(mean, np.abs(column("mean"))[:-1], _Y, error[:-1])
    _curve(variance, column("quantity_variance"), _Q)
    _curve(variance, spread[:-1], _Y)
    _curve(cost, column("seconds_per_sample"))
    _curve(samples, counts)

    ticks = [f"{i}\n{_short(level.cells)}" for i, level in enumerate(result.levels)]
    names = "|mean|", "variance", "core seconds per sample", "samples"
    rates = ("α", result.alpha), ("β", result.beta), ("γ", result.gamma), ("", None)
    for ax, name, (letter, rate) in zip(panels, names, rates, strict=True):
        ax.set_xticks(range(len(ticks)), ticks)
        ax.set(xlim=(-0.3, len(ticks) - 0.7), xlabel="level, and its cells", ylabel=name)
        ax.grid(alpha=0.3)
        if rate is not None:
            ax.set_title(f"{letter} = {rate:.2f}", loc="right", fontsize="medium")
        if ax.get_legend_handles_labels()[0]:
            # Above the axes, where it covers nothing.
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderpad=0)
    if title:
        mean.figure.suptitle(title, parse_math=False)
    return mean.figure


def _curve(
    ax: Axes, values: np.ndarray, label: str | None = None, error: np.ndarray | None = None
) -> None:
    """Plot what a logarithmic axis can show: not zeros, nor what is unknown."""
    shown = np.isfinite(values) & (values > 0)
    if shown.any():
        values, marker = np.where(shown, values, np.nan), "s--" if label == _Y else "o-"
        ax.set_yscale("log")
        (line,) = ax.plot(values, marker, label=label)
        if error is not None:
            # A bar that reaches zero would be endless, so it stops a decade down.
            low = np.maximum(values - error, values / 10)
            ax.vlines(np.arange(len(values)), low, values + error, color=line.get_color())


def _short(count: int) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if count >= 0.9995 * size:
            return f"{count / size:.3g}{letter}"
    return str(count)
