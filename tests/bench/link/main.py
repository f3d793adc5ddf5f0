"""Measures Cloudlet across a slow link, beside going direct and beside nginx.

The origin is nginx with TLS and HTTP/2. The client speaks HTTP/1.1, with a connection for each
request in progress. The exit status is 1 if Cloudlet misses a bar or gives a wrong byte.
"""

import argparse
import inspect
import shlex
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from functools import partial
from pathlib import Path

from plot import plot
from report import number, print_report
from results import Results
from rows import HEADLINE, ROWS
from subjects import CLOUDLET, SUBJECTS, cloudlet_binary
from trial import Runner, Trial

# A faster link needs most of a core, so its trials run one at a time.
SHARED_MBITS = 20


def positive(kind: Callable[[str], float], text: str) -> float:
    if not 0 < (value := kind(text)) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return value


def count(text: str) -> float:
    return positive(int, text)


def amount(text: str) -> float:
    return positive(float, text)


def milliseconds(text: str) -> float:
    return amount(text) / 1000


def percentage(text: str) -> float:
    if not 0 <= (value := float(text.removesuffix("%"))) < 100:
        raise argparse.ArgumentTypeError(f"{text} is not from 0 to below 100")
    return value / 100


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "tests/bench/link/run", description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    names = dict.fromkeys(["headline", *(row.group for row in ROWS.values()), *ROWS])
    add("--only", nargs="+", choices=names, metavar="ROW", help=", ".join(names))
    add("--list", action="store_true", help="say what each row does, and measure nothing")
    add("--subjects", nargs="+", choices=SUBJECTS, default=SUBJECTS)
    add("--nodes", type=count, metavar="N", help="of each cache; requests go to them in turn")
    add("--http1", action="store_true", help="the origin does not offer HTTP/2")
    add("--mbits", type=amount, help="the link's rate, in place of each row's own")
    add("--rtt", type=milliseconds, dest="round_trip", metavar="MS", help="its round trip")
    add("--queue", type=amount, metavar="SECONDS", help="its buffer")
    add("--loss", type=percentage, metavar="PERCENT", help="its loss, in each direction")
    add("--node-flags", type=shlex.split, default=[], help="as in --node-flags='--threads 1'")
    add("--rounds", type=count, default=1, metavar="N")
    add("--jobs", type=count, default=8, metavar="N", help="trials side by side (default: 8)")
    add("--logs", type=Path, metavar="DIR", help="keep the servers' logs and the queue's length")
    add("--json", type=Path, metavar="FILE", help="write each trial's outcome")
    add("--load", type=Path, metavar="FILE", help="report on that JSON, and measure nothing")
    add("--plot", type=Path, metavar="FILE", help="draw the headline rows as an SVG")
    return parser.parse_args()


def plan(options: argparse.Namespace) -> list[Trial]:
    only = set(options.only or ROWS)
    if "headline" in only:
        only |= {row.name for row in HEADLINE}
    given = {key: getattr(options, key) for key in ("mbits", "round_trip", "queue", "loss")}
    overrides = {key: value for key, value in given.items() if value is not None}
    return [
        Trial(
            row.name,
            subject,
            turn,
            replace(row.shape, **overrides),
            options.nodes or row.nodes,
            not options.http1,
            (*row.node_flags, *options.node_flags),
        )
        for turn in range(1, options.rounds + 1)
        for row in ROWS.values()
        if {row.name, row.group} & only
        for subject in row.subjects
        if subject in options.subjects
    ]


def measure(trials: list[Trial], options: argparse.Namespace) -> Results:
    if not trials:
        raise SystemExit("error: those rows have none of those subjects")
    if any(trial.subject == CLOUDLET for trial in trials) and not cloudlet_binary().is_file():
        raise SystemExit(f"error: {cloudlet_binary()} does not exist")
    results = Results()
    runner = Runner(options.logs)
    slow = [trial for trial in trials if trial.shape.mbits <= SHARED_MBITS]
    fast = [trial for trial in trials if trial not in slow]
    for batch, jobs in ((slow, options.jobs), (fast, 1)):
        with ThreadPoolExecutor(jobs) as pool:
            try:
                futures = {pool.submit(runner.run, trial): trial for trial in batch}
                for future in as_completed(futures):
                    trial = futures[future]
                    outcome = results.outcomes[trial] = future.result()
                    values = " ".join(f"{key}={number(v)}" for key, v in outcome.values.items())
                    progress = f"{len(results.outcomes)}/{len(trials)}"
                    print(progress, trial.name, outcome.error or values, file=sys.stderr)
                    if options.json:
                        results.save(options.json)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
                runner.stop()
    return results


def list_rows() -> None:
    for row in ROWS.values():
        steps = row.measure.func if isinstance(row.measure, partial) else row.measure
        print(f"## {row.name}: {row.title} ({row.shape})\n\n{inspect.getdoc(steps)}\n")


def main() -> int:
    options = parse()
    if options.list:
        list_rows()
        return 0
    # So that the trials are stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        results = Results.load(options.load) if options.load else measure(plan(options), options)
    except KeyboardInterrupt:
        return 130
    print_report(results)
    if options.plot:
        plot(results, options.plot)
    return 0 if results.is_success() else 1


if __name__ == "__main__":
    sys.exit(main())
