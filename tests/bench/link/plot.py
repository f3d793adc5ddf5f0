"""The headline rows as an SVG: a panel for each, with a bar for each subject."""

from math import isfinite
from pathlib import Path
from typing import Any

from report import number
from results import Results
from row import Figure, Row
from rows import HEADLINE
from subjects import CLOUDLET, DIRECT

COLOURS = {DIRECT: "#555555", CLOUDLET: "#0072b2"}
OTHERS = "#bbbbbb"
COLUMNS = 2


def plot(results: Results, file: Path) -> None:
    """If the run has none of the headline rows, those that it has are drawn."""
    from matplotlib import pyplot, rcParams  # type: ignore[import-not-found, unused-ignore]

    rows = [row for row in results.rows() if row in HEADLINE] or results.rows()
    panels = [(row, figure) for row in rows for figure in row.figures if figure.bar]
    lines = -(-len(panels) // COLUMNS)
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.family": "sans-serif"})
    page = pyplot.figure(figsize=(8.6, 0.3 + 1.45 * lines), layout="constrained")
    for place, (row, figure) in enumerate(panels, start=1):
        _panel(page.add_subplot(lines, COLUMNS, place), results, row, figure)
    page.supxlabel("A dashed line is the bar that Cloudlet has to meet", size=9)
    page.savefig(file, metadata={"Date": None, "Creator": None})


def _panel(axes: Any, results: Results, row: Row, figure: Figure) -> None:
    subjects = [subject for subject in results.subjects() if results.trials(row, subject)]
    values = [results.median(row, figure, subject) for subject in subjects]
    colours = [COLOURS.get(subject, OTHERS) for subject in subjects]
    bars = axes.barh(subjects, [value or 0 for value in values], height=0.66, color=colours)
    labels = [
        results.failure(row, subject) if value is None else f"{number(value)} {figure.unit}"
        for subject, value in zip(subjects, values, strict=True)
    ]
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    axes.bar_label(bars, labels, padding=4, size=9, bbox=backing)
    limits = _limits(results, row, figure)
    for limit in limits:
        axes.axvline(limit, color="#d55e00", linewidth=1, linestyle="--")
    bar = figure.bar.describe(figure.unit).replace("×", "× direct") if figure.bar else ""
    axes.set_title(f"{row.title}:\n{figure.what} ({bar})", loc="left", size=9)
    axes.set_xlim(0, 1.5 * (max([*limits, *(value or 0 for value in values)]) or 1))
    axes.set_xticks([])
    axes.tick_params(length=0, labelsize=9)
    axes.invert_yaxis()
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def _limits(results: Results, row: Row, figure: Figure) -> list[float]:
    """The bar's ends, in the figure's unit."""
    if not figure.bar:
        return []
    scale = results.median(row, figure, DIRECT) if figure.bar.of_direct else 1
    return [end * scale for end in (figure.bar.least, figure.bar.most) if scale and isfinite(end)]
