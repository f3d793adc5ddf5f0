"""Runs the chosen parts of the benchmark, and prints a table for each."""

import subprocess
import sys
from pathlib import Path

import disks
import read
import start
from bench import Bench
from lab import Failure

PARTS = {"start": start.report, "read": read.report, "disks": disks.report}


def main() -> None:
    binary, states, scratch, *chosen = sys.argv[1:]
    if unknown := set(chosen) - set(PARTS):
        raise SystemExit(f"error: there is no part {unknown.pop()}, only {', '.join(PARTS)}")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True, timeout=10)
    try:
        for part in chosen or PARTS:
            PARTS[part](Bench(Path(binary), Path(states), Path(scratch)))
            print()
    except Failure as failure:
        raise SystemExit(f"error: {failure}") from None


if __name__ == "__main__":
    main()
