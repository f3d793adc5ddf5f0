"""One row for one subject, in network and process namespaces of its own.

The kernel ends every process of a trial with the trial, however that ends.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass, field
from pathlib import Path

import subjects
from client import WrongBytes
from lab import Failure, Lab
from origin import Origin
from router import Shape
from row import Values
from rows import ROWS
from scene import Scene
from slow_link import SlowLink

TIME_LIMIT = 400
UNSHARE = ("unshare", "--net", "--pid", "--mount-proc", "--kill-child")


@dataclass(frozen=True)
class Trial:
    row: str
    subject: str
    round: int
    shape: Shape
    nodes: int
    http2: bool
    node_flags: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.row.replace('/', '-')}.{self.subject}.{self.round}"


@dataclass(frozen=True)
class Outcome:
    values: Values = field(default_factory=dict)
    error: str | None = None
    wrong_bytes: bool = False
    # The share of bytes that the link delivered late, for want of CPU.
    late_share: float = 0.0


class Runner:
    """Runs trials from any number of threads, until it is stopped."""

    def __init__(self, logs: Path | None) -> None:
        self._logs = logs
        self._running: set[subprocess.Popen[bytes]] = set()

    def run(self, trial: Trial) -> Outcome:
        # A node would take these for settings.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("CLOUDLET_")}
        with tempfile.TemporaryDirectory(prefix="link-") as scratch:
            logs = (self._logs or Path(scratch)).resolve() / trial.name
            logs.mkdir(parents=True, exist_ok=True)
            command = [*UNSHARE, sys.executable, "-B", "-c", "import trial; trial.main()"]
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=environment | {"PYTHONPATH": str(Path(__file__).parent)},
            )
            self._running.add(process)
            try:
                order = pickle.dumps((trial, Path(scratch), logs))
                report = process.communicate(order, timeout=TIME_LIMIT)[0]
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()
                return Outcome(error=f"not done after {TIME_LIMIT} s")
            finally:
                self._running.remove(process)
        if process.returncode:
            return Outcome(error=f"the trial ended with status {process.returncode}")
        return Outcome(**json.loads(report))

    def stop(self) -> None:
        for process in list(self._running):
            process.kill()


def measure(trial: Trial, scratch: Path, logs: Path) -> Outcome:
    with SlowLink(trial.shape, trial.round, logs / "link.csv") as link, Lab(scratch, logs) as lab:
        try:
            origin = Origin(lab, trial.http2)
            nodes = subjects.start(trial.subject, lab, origin, trial.nodes, trial.node_flags)
            values = ROWS[trial.row].measure(Scene(lab, link, origin, nodes))
        except Failure as failure:
            return Outcome(error=str(failure), wrong_bytes=isinstance(failure, WrongBytes))
        return Outcome(values, late_share=link.late_share)


def main() -> None:
    print(json.dumps(asdict(measure(*pickle.load(sys.stdin.buffer)))))
