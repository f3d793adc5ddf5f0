"""Paired measurements, as tables and as a plot."""

from dataclasses import dataclass
from statistics import median


@dataclass
class Figure:
    what: str
    unit: str
    peer: str
    ours: list
    theirs: list
    # The highest ratio that is aimed for.
    bar: float

    def ratios(self):
        return [ours / theirs for ours, theirs in zip(self.ours, self.theirs, strict=True)]

    def is_met(self):
        return median(self.ratios()) <= self.bar


def paired(what, unit, peer, bar, measure, cases, options):
    """Measures our case and theirs in alternation."""
    pairs = [[measure(*case) for case in cases] for _ in range(options.rounds or 7)]
    return Figure(what, unit, peer, *map(list, zip(*pairs, strict=True)), bar)


def spread(values, digits=2):
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def table(heading, rows):
    print("| " + " | ".join(heading) + " |\n|---|" + "--:|" * (len(heading) - 1))
    print("".join("| " + " | ".join(row) + " |\n" for row in rows), flush=True)


def summarise(figures):
    def row(figure):
        ours, theirs = (
            f"{median(side):.3g} {figure.unit}" for side in (figure.ours, figure.theirs)
        )
        bar = f"{figure.bar:.2f}" + ("" if figure.is_met() else ", **missed**")
        return [figure.what, ours, f"{figure.peer}: {theirs}", spread(figure.ratios()), bar]

    table(["Measure", "Cloudlet", "Compared with", "Ratio", "Aim"], map(row, figures))


def plot(figures, file):
    """Those figures that compare with another program."""
    from matplotlib import pyplot, rcParams

    figures = [each for each in figures if each.peer not in ("the bar", "100,000 objects")][::-1]
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.family": "sans-serif"})
    page, axes = pyplot.subplots(figsize=(8.6, 0.8 + 0.32 * len(figures)), layout="constrained")
    for row, figure in enumerate(figures):
        ratios = figure.ratios()
        ratio = median(ratios)
        axes.barh(row, ratio, height=0.66, color="#0072b2" if ratio <= 1 else "#d55e00")
        axes.plot([min(ratios), max(ratios)], [row, row], color="black", linewidth=1)
        axes.text(max(1, *ratios) + 0.04, row, f"{ratio:.2f} × {figure.peer}", va="center", size=9)
    axes.set_yticks(range(len(figures)), [figure.what for figure in figures])
    axes.axvline(1, color="grey", linewidth=1, zorder=0)
    axes.set_xlim(0, max(max(figure.ratios()) for figure in figures) * 1.3)
    axes.set_xlabel("Cloudlet's figure over the best other's; less is better")
    axes.spines[["top", "right"]].set_visible(False)
    page.savefig(file, metadata={"Date": None, "Creator": None})
