"""What a row works with: the link, the origin and the subject's nodes, and the usual steps."""

import time
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from statistics import median

from client import Download, Pool, Transfer
from lab import Lab, eventually
from origin import Origin
from slow_link import SlowLink
from subjects import Node

MIB = 2**20
SMALL = 2000


class Scene:
    def __init__(self, lab: Lab, link: SlowLink, origin: Origin, nodes: list[Node]) -> None:
        self.lab = lab
        self.link = link
        self.origin = origin
        self.nodes = nodes
        self.pools = [Pool(node) for node in nodes]
        self._turns = cycle(self.pools)

    def next_pool(self) -> Pool:
        """The nodes take turns."""
        return next(self._turns)

    def warm_up(self, connections: int = 1) -> None:
        """Sends each node that many small misses at once, and keeps their connections.

        So a direct client has as many warm connections to the origin as a cache may have.
        """
        pools = self.pools * connections
        transfers = [Transfer(pool, self.origin.publish(SMALL)) for pool in pools]
        for download in [Download(transfer) for transfer in transfers]:
            download.finish()
        self.await_quiet()

    def lasting(self, seconds: float) -> Path:
        """A new object that the whole link cannot carry in that time."""
        return self.origin.publish(int(self.link.shape.bytes_per_second * seconds))

    def download(self, file: Path, headers: Mapping[str, str] | None = None) -> Download:
        return Download(Transfer(self.next_pool(), file, headers=headers))

    def await_bytes(self, download: Download, count: float) -> None:
        eventually(lambda: download.received() >= count, "a download to advance", seconds=200)

    def small_miss(self) -> float:
        return Transfer(self.next_pool(), self.origin.publish(SMALL)).run()

    def small_misses(self, seconds: float) -> list[float]:
        """The times of one small miss after another, a quarter of a second apart."""
        until = time.monotonic() + seconds
        times = []
        while time.monotonic() < until:
            times.append(self.small_miss())
            time.sleep(0.25)
        return times

    def typical_small_miss(self, seconds: float) -> float:
        return median(self.small_misses(seconds))

    def await_quiet(self, at_most: float = 30) -> None:
        """Until no more than keep-alives cross the link, or that many seconds have passed."""
        until = time.monotonic() + at_most
        while time.monotonic() < until:
            meter = Meter(self.link)
            time.sleep(1 + 2 * self.link.shape.round_trip)
            if meter.link_bytes() < 1000:
                return


class Meter:
    """Counts from when it is made."""

    def __init__(self, link: SlowLink, *downloads: Download) -> None:
        self._link = link
        self._began = time.monotonic()
        self._link_bytes = link.bytes_down
        self._received = {download: download.received() for download in downloads}

    def seconds(self) -> float:
        return time.monotonic() - self._began

    def link_bytes(self) -> int:
        return self._link.bytes_down - self._link_bytes

    def link_mbits(self) -> float:
        return self.link_bytes() / 125_000 / self.seconds()

    def link_use(self) -> float:
        """In percent."""
        return 100 * self.link_mbits() / self._link.shape.mbits

    def received(self, download: Download) -> int:
        return download.received() - self._received[download]

    def received_mbits(self) -> float:
        return sum(map(self.received, self._received)) / 125_000 / self.seconds()

    def share(self, download: Download) -> float:
        """Its percentage of what all the metered downloads have received."""
        return 100 * self.received(download) / max(1, sum(map(self.received, self._received)))
