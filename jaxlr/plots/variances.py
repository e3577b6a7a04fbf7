"""Plot each method's variance per path against the horizon."""

import math
from typing import TYPE_CHECKING

from jaxlr.plots.figures import MOST_PANELS, literal, note_omitted, panels
from jaxlr.plots.intervals import colours_of, method_label
from jaxlr.results.comparison import HorizonComparison, estimates_by_horizon, methods_of
from jaxlr.results.estimates import is_noisy
from jaxlr.results.result import variance_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Methods often coincide, and hollow marks of several shapes all stay in sight.
_MARKERS = "osD^vx+"
_MOST_TICKS = 5


def variance_figure(compared: HorizonComparison) -> "Figure":
    """A panel for each derivative. Both scales are logarithmic, so a line's slope is the power of its growth."""
    found, methods = estimates_by_horizon(compared), methods_of(compared)
    figure, axes = panels(min(len(found), MOST_PANELS) or 1, height=3.6, columns=2 if len(found) == 4 else 3)
    colours, lines = colours_of(methods), {}
    for axis, ((measure, *parameters), by_method) in zip(axes, found.items(), strict=False):
        zeros = []
        for method, estimates in by_method.items():
            variances = [
                variance_of(x.results[method], estimates[at])
                if at in estimates and is_noisy(estimates[at])
                else math.nan
                for at, x in zip(compared.horizons, compared.comparisons, strict=True)
            ]
            marker = _MARKERS[list(methods).index(method) % len(_MARKERS)]
            style = {"color": colours[method], "marker": marker, "fillstyle": "none", "linewidth": 1}
            [lines[method]] = axis.plot(compared.horizons, variances, **style)
            zeros += [method] * (not all(map(is_noisy, estimates.values())))
        wrt = " ".join(f"d {literal(x, 14)}" for x in parameters if x)
        title = f"d{'²' * bool(parameters[1])} {literal(measure, 18)} / {wrt}" if wrt else literal(measure, 40)
        axis.set_title(title + f"\nnot drawn where 0: {literal(', '.join(zeros), 30)}" * bool(zeros), fontsize="medium")
        axis.set(xlabel=f"horizon ({compared.limit})", ylabel="variance per path")
        if any(is_noisy(e) for estimates in by_method.values() for e in estimates.values()):
            axis.set(xscale="log", yscale="log")
        if len(compared.horizons) <= _MOST_TICKS:
            axis.set_xticks(compared.horizons, [f"{at:g}" for at in compared.horizons])
            axis.set_xticks([], minor=True)
        axis.grid(color="0.92")
    if lines:
        # Without the space, a legend would leave out a name that starts with _.
        labels = [" " + method_label(x, "fd_step" in methods[x].details) for x in lines]
        figure.set_figwidth(figure.get_figwidth() + 1.2)
        figure.legend(list(lines.values()), labels, loc="outside right center", fontsize="small")
    else:
        axes[0].set_title("No method applies")
    note_omitted(figure, len(axes), len(found), "estimates")
    return figure
