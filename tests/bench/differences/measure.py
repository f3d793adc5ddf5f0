"""The bytes and the time that new versions of a file take from a parent to a site of three."""

import argparse
import gzip
import os
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, islice, pairwise
from pathlib import Path
from statistics import median

from lab import Failure, Lab
from router import Shape
from servers import USERS, Client, Origin, Relay, free_address, start_parent, start_site
from slow_link import FAR, NEAR, PORT, SlowLink

# The bar is FACTOR times the patches, with ALLOWANCE bytes for each reply's headers.
FACTOR, ALLOWANCE = 1.5, 1500
SHAPE = Shape(mbits=10, round_trip=0.1)
BEHIND_LINK, ACROSS_LINK = f"{NEAR}:{PORT}", f"{FAR}:{PORT}"
PRIVATE_SIZE, PRIVATE_OBJECTS = 2 << 20, 7


@dataclass(frozen=True)
class Series:
    title: str
    versions: Sequence[Path]
    # Without one, each version has its own name.
    path: str | None = None

    def patch_size(self, *options: str) -> int:
        """Of all versions but the first, each against the one before."""
        commands = (
            ["zstd", "--stdout", *options, f"--patch-from={old}", str(new)]
            for old, new in pairwise(self.versions)
        )
        return sum(
            len(subprocess.run(command, check=True, capture_output=True).stdout)
            for command in commands
        )


@dataclass(frozen=True)
class Bench:
    binary: Path
    scratch: Path
    coding: str

    @contextmanager
    def lab(self) -> Iterator[Lab]:
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        with Lab(folder, folder) as lab:
            yield lab

    def release(self, series: Series, origin: Origin, site: Sequence[Client]) -> Iterator[float]:
        """At each step, publishes a version and yields the seconds that the next node takes."""
        for version, client in zip(series.versions, cycle(site)):
            path, body = series.path or f"/lasting/{version.name}", version.read_bytes()
            origin.publish(path, body)
            yield client.get(path, body, {"Accept-Encoding": self.coding})

    def bytes_crossed(self, series: Series) -> int:
        with self.lab() as lab:
            origin = Origin(lab, free_address())
            relay = Relay(lab, start_parent(lab, self.binary, origin.address, "127.0.0.1:0"))
            site = start_site(lab, self.binary, relay.address)
            totals = [relay.bytes_down for _ in self.release(series, origin, site)]
            return totals[-1] - totals[0]

    def seconds_per_change(self, series: Series, has_parent: bool) -> float:
        with self.lab() as lab:
            origin = Origin(lab, free_address() if has_parent else BEHIND_LINK)
            if has_parent:
                start_parent(lab, self.binary, origin.address, BEHIND_LINK)
            site = start_site(lab, self.binary, ACROSS_LINK)
            return median(list(self.release(series, origin, site))[1:])

    def seconds_per_private_object(self) -> list[float]:
        """Going direct, for the site's first user, and for its second at another node."""
        with self.lab() as lab:
            origin = Origin(lab, BEHIND_LINK)
            site = start_site(lab, self.binary, ACROSS_LINK, "--check-access")
            direct = Client(lab, ACROSS_LINK)
            ann, bob = ({"Authorization": f"Bearer {user}"} for user in USERS)
            pairs, rounds = pairwise(cycle(site)), []
            for number, (first, second) in enumerate(islice(pairs, PRIVATE_OBJECTS)):
                path, body = f"/private/{number}.bin", os.urandom(PRIVATE_SIZE)
                origin.publish(path, body)
                turns = ((direct, bob), (first, ann), (second, bob))
                rounds.append([client.get(path, body, user) for client, user in turns])
            return [median(column) for column in zip(*rounds, strict=True)]


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_head(*titles: str) -> None:
    print_row(*titles)
    print("|---|" + "--:|" * (len(titles) - 1))


def report_bytes(bench: Bench, all_series: Sequence[Series]) -> None:
    print_head(
        *("Versions 2 to 8, bytes", "Crossed", "Bar", f"Ratio to patch + {ALLOWANCE:,}"),
        *("Patch", "Patch at -19", "gzip", "Plain"),
    )
    missed = []
    for series in all_series:
        bodies = [version.read_bytes() for version in series.versions[1:]]
        crossed, patch = bench.bytes_crossed(series), series.patch_size()
        reference = patch + ALLOWANCE * len(bodies)
        zipped = sum(len(gzip.compress(body, 6)) for body in bodies)
        sizes = (patch, series.patch_size("-19"), zipped, sum(map(len, bodies)))
        print_row(
            *(series.title, f"{crossed:,}", f"{int(FACTOR * reference):,}"),
            *(f"{crossed / reference:.2f}", *(f"{size:,}" for size in sizes)),
        )
        if crossed > FACTOR * reference:
            missed.append(series.title)
    if missed:
        raise Failure(f"past the bar: {'; '.join(missed)}")


def report_times(bench: Bench, all_series: Sequence[Series]) -> None:
    with SlowLink(SHAPE, seed=1, trace=bench.scratch / "queue.csv") as link:
        print(f"{SHAPE}. Medians, without TLS.\n")
        print_head("A changed version, ms", "With a parent", "Without")
        for series in all_series:
            times = [bench.seconds_per_change(series, has_parent) for has_parent in (True, False)]
            print_row(series.title, *(f"{seconds * 1000:,.0f}" for seconds in times))
        print()
        times = bench.seconds_per_private_object()
        print_head("With check-access, ms", "Direct", "First user", "Second user")
        print_row(f"{PRIVATE_SIZE >> 20} MiB", *(f"{seconds * 1000:,.0f}" for seconds in times))
        print(f"\nThe link delivered {link.late_share:.1%} of its bytes late, for want of CPU.")


def main() -> None:
    parser = argparse.ArgumentParser(usage="run [--link] [--no-gzip]", description=__doc__)
    parser.add_argument("binary", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("scratch", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--link", action="store_true", help=f"measure times, at {SHAPE}")
    parser.add_argument("--no-gzip", action="store_true", help="clients do not take gzip")
    options = parser.parse_args()

    lock, bundle = (sorted((options.scratch / name).iterdir()) for name in ("lock", "bundle"))
    all_series = (
        Series("Cargo.lock", lock, "/checked/Cargo.lock"),
        Series("Vue, under one URL", bundle, "/checked/vue.js"),
        Series("Vue, under versioned names", bundle),
    )
    bench = Bench(options.binary, options.scratch, "identity" if options.no_gzip else "gzip")
    try:
        (report_times if options.link else report_bytes)(bench, all_series)
    except Failure as failure:
        raise SystemExit(f"error: {failure}") from None


if __name__ == "__main__":
    main()
