"""Two kinds of video player."""

import time
from collections.abc import Iterator
from contextlib import closing
from statistics import median

from client import Transfer
from row import Bar, Figure, Row, Values
from scene import MIB, Meter, Scene

# 2.5 Mbit/s.
BYTES_PER_SECOND = 312_500
# Where each stretch starts, as a share of the film, and the seconds of pause at its end.
STRETCHES = [(0.0, 0), (0.41, 0), (0.83, 10), (0.22, 0), (0.62, 0)]
STRETCH_SECONDS = 5


def play(transfer: Transfer, pieces: Iterator[None]) -> float:
    """Reads a stretch no faster than it is shown. Returns the seconds spent waiting for bytes."""
    began = time.monotonic()
    stalled = 0.0
    while transfer.received < STRETCH_SECONDS * BYTES_PER_SECOND:
        # The player reads up to a second ahead of the picture.
        runs_out = began + stalled + transfer.received / BYTES_PER_SECOND
        time.sleep(max(0.0, runs_out - 1 - time.monotonic()))
        next(pieces)
        stalled += max(0.0, time.monotonic() - runs_out)
    return stalled


def seeking(scene: Scene) -> Values:
    """A player reads `bytes=N-` of 64 MiB at 2.5 Mbit/s, seeks every 5 s, and once pauses for 10 s.

    It hangs up to seek, and a warm connection is ready for each seek, as HTTP/2 would give a
    direct player. The bytes include whatever follows until the link is quiet, for up to 15 s.
    """
    file = scene.origin.publish(64 * MIB)
    scene.warm_up(len(STRETCHES))
    meter = Meter(scene.link)
    first_bytes = []
    stalled = 0.0
    for place, pause in STRETCHES:
        transfer = Transfer(scene.next_pool(), file, int(place * 64 * MIB))
        with closing(transfer.pieces()) as pieces:
            began = time.monotonic()
            next(pieces)
            first_bytes.append(time.monotonic() - began)
            stalled += play(transfer, pieces)
            time.sleep(pause)
    scene.await_quiet(at_most=15)
    seeks = first_bytes[1:]
    return {
        "seek": median(seeks),
        "slowest": max(seeks),
        "stalled": round(stalled, 1),
        "bytes": meter.link_bytes() / MIB,
    }


def stepping(scene: Scene) -> Values:
    """A player reads the first 40 ranges of 256 kB of a 64 MiB object, in turn and without pause."""
    file = scene.origin.publish(64 * MIB)
    scene.warm_up()
    meter = Meter(scene.link)
    for number in range(40):
        Transfer(scene.next_pool(), file, number * 256_000, 256_000).run()
    seconds = meter.seconds()
    scene.await_quiet(at_most=15)
    return {"time": seconds, "bytes": meter.link_bytes() / MIB}


ROWS = [
    Row(
        "video/seeks",
        "A player that seeks and pauses",
        seeking,
        [
            Figure("seek", "median first byte after a seek", "s", Bar(most=1.25, of_direct=True)),
            Figure("slowest", "slowest first byte", "s"),
            Figure("stalled", "stalls while playing", "s"),
            Figure("bytes", "bytes on the link", "MiB", Bar(most=2, of_direct=True)),
        ],
    ),
    Row(
        "video/ranges",
        "A player that reads consecutive 256 kB ranges",
        stepping,
        [
            Figure("time", "time", "s", Bar(most=1, of_direct=True)),
            Figure("bytes", "bytes on the link", "MiB"),
        ],
    ),
]
