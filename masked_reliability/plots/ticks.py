"""Ticks for logarithmic axes and for Weibull paper, as many as have room."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import Locator, MaxNLocator, NullFormatter, NullLocator

# In order of preference. At 63.2% a Weibull line gives its scale.
_PERCENTS = np.array([
    63.2, 10, 1, 0.1, 99, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, 90, 30, 3, 0.3, 0.03, 3e-3, 3e-4,
    99.9, 50, 20, 5, 2, 0.5, 0.2, 0.05, 0.02, 80, 40,
])  # fmt: skip


class _Spaced(Locator):
    """A locator of ticks at round numbers on a logarithmic axis, as many as have room."""

    def __call__(self) -> Sequence[float]:
        axis = self.axis
        assert isinstance(axis, Axis)
        low, high = sorted(axis.get_view_interval())
        room = max(axis.get_tick_space() * (0.7 if isinstance(axis, XAxis) else 1.2), 2)
        return list(self.within(low, high, np.log10(high / low) / room))

    def within(self, low: float, high: float, gap: float) -> Iterable[float]:
        """Return round numbers that lie at least ``gap`` decades apart."""
        if high < 4 * low:
            bins = max(int((1 - low / high) / (1 - 10**-gap)), 2)
            return MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high)
        stride = int(np.ceil(gap))
        powers = 10.0 ** np.arange(np.log10(low) // stride * stride, np.log10(high) + 1, stride)
        fits = (d for d in ((1, 2, 3, 5), (1, 2, 5), (1, 3)) if np.diff(np.log10(d)).min() >= gap)
        return np.outer(powers, next(fits, (1,))).ravel()


class _Percents(_Spaced):
    """A locator of ticks at round percentages failed, on an axis of cumulative hazard."""

    def within(self, low: float, high: float, gap: float) -> Iterable[float]:
        chosen: list[float] = []
        for cum in -np.log1p(-_PERCENTS / 100):
            if low <= cum <= high and all(abs(np.log10(cum / other)) >= gap for other in chosen):
                chosen.append(cum)
        return sorted(chosen)


def _plain(value: float, _: float) -> str:
    if 1e-4 <= value < 1e6:
        return f"{value:,g}"
    digits, power = f"{value:.4e}".split("e")
    return f"{float(digits):g}e{int(power)}"


def log_scale(ax: Axes, *names: str) -> None:
    """Make each axis in ``names``, "x" or "y", logarithmic, with plain numbers as tick labels."""
    for name in names:
        ax.set(**{f"{name}scale": "log"})
        axis = ax.xaxis if name == "x" else ax.yaxis
        axis.set_major_locator(_Spaced())
        axis.set_major_formatter(_plain)
        axis.set_minor_formatter(NullFormatter())


def percent_scale(ax: Axes) -> None:
    """Make y a logarithmic axis of cumulative hazard, labelled with the percentage failed."""
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(_Percents())
    ax.yaxis.set_major_formatter(lambda cum, _: f"{-100 * np.expm1(-cum):.4g}")
    ax.yaxis.set_minor_locator(NullLocator())
