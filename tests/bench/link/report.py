"""The results as a Markdown table."""

from results import Results
from row import Figure, Row
from subjects import DIRECT
from trial import Trial

# Above this share of late bytes, a figure may say more about the CPU than about the subject.
DISTURBED = 0.02
VERDICTS = {True: "holds", False: "**missed**", None: "not judged"}


def number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def print_report(results: Results) -> None:
    subjects = results.subjects()
    lines = [["Work", *subjects, "Bar", "Verdict"], ["---", *["--:"] * (len(subjects) + 1), "---"]]
    for row in results.rows():
        lines.append([f"**{row.name}**", *[""] * (len(subjects) + 2)])
        for figure in row.figures:
            cells = [_cell(results, row, figure, subject) for subject in subjects]
            bar = figure.bar.describe(figure.unit) if figure.bar else ""
            verdict = VERDICTS[results.holds(row, figure)] if figure.bar else ""
            what = f"{figure.what}, {figure.unit}" if figure.unit else figure.what
            lines.append([what, *cells, bar, verdict])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
    print("\nA figure is the median of its rounds; × is its ratio to direct.\n")
    for row in results.rows():
        print(f"- {row.name}: {row.title}. {_conditions(results.trials(row)[0])}.")
    for trial, outcome in results.outcomes.items():
        if outcome.error:
            print(f"- Failed: {trial.name}: {outcome.error}")
        elif outcome.late_share > DISTURBED:
            print(f"- Disturbed: {trial.name}: the link was late with {outcome.late_share:.0%}")


def _cell(results: Results, row: Row, figure: Figure, subject: str) -> str:
    value = results.median(row, figure, subject)
    if value is None:
        return results.failure(row, subject)
    text = number(value)
    if len(values := results.values(row, figure, subject)) > 1:
        text += f" [{number(min(values))} to {number(max(values))}]"
    direct = results.median(row, figure, DIRECT)
    return f"{text} ({value / direct:.2f} ×)" if direct and subject != DIRECT else text


def _conditions(trial: Trial) -> str:
    parts = [str(trial.shape)]
    if trial.nodes > 1:
        parts.append(f"{trial.nodes} nodes")
    if not trial.http2:
        parts.append("no HTTP/2")
    if trial.node_flags:
        parts.append(" ".join(trial.node_flags))
    return ", ".join(parts)
