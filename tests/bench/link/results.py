"""The outcomes of a run, and whether they meet the bars."""

import json
from dataclasses import asdict
from pathlib import Path
from statistics import median

from router import Shape
from row import Figure, Row
from rows import ROWS
from subjects import CLOUDLET, DIRECT, SUBJECTS
from trial import Outcome, Trial


class Results:
    def __init__(self) -> None:
        self.outcomes: dict[Trial, Outcome] = {}

    @classmethod
    def load(cls, file: Path) -> "Results":
        results = cls()
        for entry in json.loads(file.read_text()):
            trial = entry["trial"]
            trial |= {"shape": Shape(**trial["shape"]), "node_flags": tuple(trial["node_flags"])}
            results.outcomes[Trial(**trial)] = Outcome(**entry["outcome"])
        return results

    def save(self, file: Path) -> None:
        entries = [{"trial": asdict(t), "outcome": asdict(o)} for t, o in self.outcomes.items()]
        file.write_text(json.dumps(entries, indent=1) + "\n")

    def rows(self) -> list[Row]:
        return [row for row in ROWS.values() if self.trials(row)]

    def subjects(self) -> list[str]:
        return [name for name in SUBJECTS if any(t.subject == name for t in self.outcomes)]

    def trials(self, row: Row, subject: str | None = None) -> list[Trial]:
        return [t for t in self.outcomes if t.row == row.name and subject in (None, t.subject)]

    def values(self, row: Row, figure: Figure, subject: str) -> list[float]:
        """One for each round, or none if any round has failed."""
        outcomes = [self.outcomes[trial] for trial in self.trials(row, subject)]
        if any(outcome.error for outcome in outcomes):
            return []
        return [outcome.values[figure.key] for outcome in outcomes]

    def median(self, row: Row, figure: Figure, subject: str) -> float | None:
        values = self.values(row, figure, subject)
        return median(values) if values else None

    def holds(self, row: Row, figure: Figure) -> bool | None:
        """None if there is no bar, or if a subject that it needs was not run."""
        if not figure.bar or not self.trials(row, CLOUDLET):
            return None
        ours = self.median(row, figure, CLOUDLET)
        if ours is None:
            return False
        if figure.bar.of_direct and not self.trials(row, DIRECT):
            return None
        return figure.bar.holds(ours, self.median(row, figure, DIRECT))

    def is_success(self) -> bool:
        """A failure of nginx is reported, but does not count."""
        if any(o.error for t, o in self.outcomes.items() if t.subject in (DIRECT, CLOUDLET)):
            return False
        return all(self.holds(row, f) is not False for row in self.rows() for f in row.figures)

    def failure(self, row: Row, subject: str) -> str:
        """What to show in place of a figure that is missing."""
        outcomes = [self.outcomes[trial] for trial in self.trials(row, subject)]
        if any(outcome.wrong_bytes for outcome in outcomes):
            return "wrong bytes"
        return "failed" if outcomes else ""
