"""The variances on which the papers' arguments rest. Each figure draws whichever of its parts were run."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.papers import exact_glasserman
from experiments.papers.findings import Finding
from experiments.papers.tables import Section
from jaxlr.plots.figures import new_figure, save

Parts = Mapping[str, Sequence[Finding]]
OURS = {"marker": "o", "linestyle": "none", "markersize": 5}
PRINTED = {"marker": "x", "linestyle": "none", "markersize": 5}
EXACT = {"marker": "|", "linestyle": "none", "markersize": 13}


def _legend(figure: Any, axis: Any, marks: Mapping[str, dict[str, Any]]) -> None:
    """One legend for all panels: the colours of `axis`, and in black what each kind of mark is."""
    for label, style in marks.items():
        axis.plot([], [], color="black", label=label, **style)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)


def _by_estimator(findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    return {x.estimator: [y for y in findings if y.estimator == x.estimator] for x in findings}


def against_jumps(parts: Parts) -> Any:
    figure = new_figure(figsize=(6.4, 4.6), dpi=110)
    axis, lengths = figure.add_subplot(), np.arange(5, 101)
    for part, findings in parts.items():
        converted = part == "glasserman-2"
        for index, (estimator, own) in enumerate(_by_estimator(findings).items()):
            colour, jumps = f"C{index + 2 * converted}", [int(x.row.split()[-1]) for x in own]
            exact = [exact_glasserman.moments(estimator, n, converted)[1] for n in lengths]
            axis.loglog(lengths, exact, color=colour, linewidth=1)
            label = estimator + ", converted" * converted
            axis.loglog(jumps, [x.variance for x in own], color=colour, label=label, **OURS)
            axis.set_xticks(jumps, map(str, jumps))
    axis.set_xticks([], minor=True)
    axis.set(xlabel="jumps, n", ylabel="variance per path", title="Glasserman (1992): PA grows as n, and LR as n³")
    axis.grid(alpha=0.25)
    _legend(figure, axis, {"ours": OURS, "exact": {"linewidth": 1}})
    return figure


def _by_row(title: str, panels: Mapping[str, Sequence[Finding]]) -> Any:
    """A line for each row of a table, with each estimator's variance on it."""
    rows = [list(dict.fromkeys(x.row for x in findings)) for findings in panels.values()]
    figure = new_figure(figsize=(7.6, 1.4 + 0.5 * len(rows) + 0.36 * sum(map(len, rows))), dpi=110)
    axes = figure.subplots(len(rows), squeeze=False, sharex=True, height_ratios=list(map(len, rows)))[:, 0]
    marks = {}
    for axis, names, (heading, findings) in zip(axes, rows, panels.items(), strict=True):
        groups = _by_estimator(findings)
        for index, (estimator, own) in enumerate(groups.items()):
            # Estimators of one variance must not hide each other.
            at = [names.index(x.row) + 0.18 * (index - (len(groups) - 1) / 2) for x in own]
            axis.semilogx([x.variance for x in own], at, color=f"C{index}", label=estimator, **OURS)
            if own[0].exact_variance:
                marks["exact"] = EXACT
                axis.semilogx([x.exact_variance for x in own], at, color=f"C{index}", **EXACT)
            if printed := [x.printed.variance for x in own if x.printed]:
                marks["from the printed half-width"] = PRINTED
                axis.semilogx(printed, at, color=f"C{index}", **PRINTED)
        for line in range(0, len(names), 2):
            axis.axhspan(line - 0.5, line + 0.5, color="0.95", zorder=0)
        axis.set_yticks(range(len(names)), names)
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params(which="minor", labelbottom=False)
        axis.set(ylim=(len(names) - 0.5, -0.5), title=heading)
    axes[-1].set_xlabel("variance per path")
    figure.suptitle(title)
    _legend(figure, axes[0], marks and {"ours": OURS} | marks)
    return figure


def queues(parts: Parts) -> Any:
    panels = {f"Table {part[-1]}": findings for part, findings in parts.items()}
    return _by_row("L'Ecuyer (1989): the hybrid, LR, against finite differences", panels)


def lives(parts: Parts) -> Any:
    return _by_row("L'Ecuyer (1989), Table 4: four estimators for a k-out-of-N system", {"": parts["lecuyer-4"]})


def gsmps(parts: Parts) -> Any:
    panels = {part: [x for x in findings if x.estimator != "mean"] for part, findings in parts.items()}
    return _by_row("Models of Nakayama and Shahabuddin's (1998) classes", panels)


FIGURES: dict[str, tuple[Callable[[Parts], Any], tuple[str, ...]]] = {
    "lecuyer-queues.png": (queues, ("lecuyer-1", "lecuyer-2")),
    "lecuyer-lives.png": (lives, ("lecuyer-4",)),
    "glasserman.png": (against_jumps, ("glasserman-1", "glasserman-2")),
    "nakayama-shahabuddin.png": (gsmps, ("reliability", "network")),
}


def draw_all(sections: Mapping[str, Section], folder: Path) -> list[Path]:
    drawn = []
    for name, (draw, shown) in FIGURES.items():
        if parts := {part: sections[part].findings for part in shown if part in sections}:
            save(draw(parts), folder / name)
            drawn.append(folder / name)
    return drawn
