"""Measures Cloudlet beside other caches, in alternation. All the measures take over an hour."""

import argparse
import json
import signal
from dataclasses import asdict
from pathlib import Path

import hits
import traces
from figures import Figure, plot, summarise
from lab import HOME

MEASURES = {
    "nasa-http": traces.measure("nasa-http", 0.6),
    "calgary-http": traces.measure("calgary-http", 0.6),
    "web07": traces.measure("web07", 1.0, size=10 * 1024),
    "http": hits.http,
    "tail": hits.tail,
    "grpc": hits.grpc,
    "peer": hits.peer,
    "disk": hits.disk,
    "many": hits.many,
    "uncacheable": hits.uncacheable,
}

parser = argparse.ArgumentParser("tests/bench/peers/run", description=__doc__)
parser.add_argument("--only", nargs="*", choices=MEASURES, default=MEASURES, help="these measures")
parser.add_argument("--traces", type=Path, help="the folder of nasa-http.csv.zst and the others")
parser.add_argument("--rate", type=int, default=2000, help="requests a second in a replay")
parser.add_argument("--rounds", type=int, help="of each measure; the default is 3 to 7")
parser.add_argument("--svg", type=Path, help="plot the latest result of every measure")
options = parser.parse_args()

# So that the servers are stopped.
signal.signal(signal.SIGTERM, signal.default_int_handler)
kept = HOME / "results.json"
latest = json.loads(kept.read_text()) if kept.exists() else {}
for name in options.only:
    latest[name] = [asdict(figure) for figure in MEASURES[name](options)]
    kept.write_text(json.dumps(latest))


def figures(names):
    return [Figure(**fields) for name in names for fields in latest.get(name, [])]


summarise(figures(options.only or MEASURES))
if options.svg:
    plot(figures(MEASURES), options.svg)
