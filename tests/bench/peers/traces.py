"""Real traces through sites that can hold a tenth of their bytes, with the origin 50 ms away."""

import csv
import socket
import sys
import time
from functools import partial
from statistics import median

import sites
from figures import Figure, spread, table
from lab import Lab, bench, get_all, new_address, require, run

OURS = "Cloudlet"
OURS_FOR_BYTES = "Cloudlet, `--objective bytes`"
PEERS = {
    "nginx, one cache": sites.nginx_alone,
    "nginx, hashed": sites.nginx_cluster,
    "Varnish, sharded": sites.varnish,
    "Squid siblings": sites.squid,
    "groupcache": sites.groupcache,
}
# These differ from the others only where objects differ in size.
BY_SIZE = {
    OURS_FOR_BYTES: partial(sites.cloudlet, objective="bytes"),
    "Squid, GDSF": partial(sites.squid, policy="heap GDSF"),
    "Squid, LFUDA": partial(sites.squid, policy="heap LFUDA", largest=sys.maxsize),
}


class Trace:
    def __init__(self, folder, name, size=None):
        self.name = name
        self.file = folder / f"{name}.csv.zst"
        self.size = size
        rows = list(csv.DictReader(run("zstd", "-dc", self.file).splitlines()))
        self.requests = len(rows)
        self.objects = {row["key"]: size or int(row["size"]) for row in rows}
        self.capacity = sum(self.objects.values()) // 10 // sites.NODES

    def replay(self, start, rate, weigh):
        origin = new_address()
        with Lab() as lab:
            # Squid takes an origin that is not there at its start to be dead.
            host, port = origin.split(":")
            with socket.create_server((host, int(port))):
                caches = start(lab, origin, self.capacity, self.requests / rate)
                time.sleep(1)
            flags = ("--trace", self.file, "--rate", rate, "--delay", "50ms")
            flags += ("--size", self.size) if self.size else ()
            report = bench(*flags, "--http", ",".join(caches), "--origin-listen", origin)
            return report | {"held": self.held(caches[0], origin) if weigh else None}

    def held(self, cache, origin):
        """The share of the site's space in bodies that it can serve now that the origin is gone."""
        paths = (f"/objects/{key}/{size}" for key, size in self.objects.items())
        replies = get_all(cache, paths, Host=origin)
        share = sum(len(body) for status, body in replies if status == 200)
        share /= sites.NODES * self.capacity
        require(0 < share <= 1.02, f"{cache} holds {share:.0%} of its capacity")
        return share


def compare(trace, time_bar, options):
    caches = {OURS: sites.cloudlet} | PEERS | ({} if trace.size else BY_SIZE)
    runs = {name: [] for name in caches}
    for number in range(options.rounds or 3):
        for name, start in caches.items():
            runs[name].append(report := trace.replay(start, options.rate, weigh=number == 0))
            print(f"{trace.name}, {name}: {report['mean_ms']:.2f} ms", file=sys.stderr)

    def column(name, field, scale=1):
        return [report[field] * scale for report in runs[name]]

    def row(name):
        hits = median(column(name, "hit"))
        held = runs[name][0]["held"]
        means = column(name, "mean_ms")
        sent = column(name, "origin_bytes", 1e-6)
        return [name, spread(means), f"{hits:.1%}", spread(sent, 0), f"{held:.0%}"]

    table([trace.name, "Mean, ms", "Hits", "Backhaul, MB", "Held"], map(row, runs))

    def against_best(what, ours, field, scale, unit, bar):
        peers = [name for name in runs if name not in (OURS, OURS_FOR_BYTES)]
        best = min(peers, key=lambda name: median(column(name, field)))
        both = column(ours, field, scale), column(best, field, scale)
        return Figure(f"{what}, {trace.name}", unit, best, *both, bar)

    yield against_best("Mean response time", OURS, "mean_ms", 1, "ms", time_bar)
    if not trace.size:
        yield against_best("Backhaul", OURS_FOR_BYTES, "origin_bytes", 1e-6, "MB", 1.0)


def measure(name, time_bar, size=None):
    def replay(options):
        require(options.traces, f"{name} needs --traces")
        return compare(Trace(options.traces, name, size), time_bar, options)

    return replay
