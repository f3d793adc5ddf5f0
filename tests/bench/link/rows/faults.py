"""A link that loses packets, drops, or forgets its connections."""

import time
from collections.abc import Sequence

from client import Download, Transfer
from router import Shape
from row import Bar, Figure, Row, Values
from scene import MIB, SMALL, Meter, Scene
from subjects import CLOUDLET, NGINX, NGINX_SLICE


def download_with_drops(scene: Scene, size: int, marks: Sequence[float], outage: float) -> Values:
    file = scene.origin.publish(size)
    scene.warm_up()
    meter = Meter(scene.link)
    download = Download(Transfer(scene.next_pool(), file, resume=True))
    for mark in marks:
        scene.await_bytes(download, mark * size)
        scene.link.go_down(outage)
        scene.link.reset_connections()
        time.sleep(outage)
    download.finish()
    seconds = meter.seconds()
    scene.await_quiet()
    return {"breaks": download.transfer.breaks, "bytes": meter.link_bytes() / MIB, "time": seconds}


def drop(scene: Scene) -> Values:
    """When the client has 57% of 20 MiB, all connections are reset and the link is down for 3 s.

    A client whose reply breaks off asks for the rest, which is the least that direct can cost.
    """
    return download_with_drops(scene, 20 * MIB, [0.57], outage=3)


def flaky(scene: Scene) -> Values:
    """As `drop`, but for 2 s after each eighth of 20 MiB."""
    return download_with_drops(scene, 20 * MIB, [n / 8 for n in range(1, 8)], outage=2)


def loss(scene: Scene) -> Values:
    """What three downloads receive in 30 s, after 5 s. Direct has a connection for each."""
    files = [scene.lasting(40) for _ in range(3)]
    scene.warm_up(3)
    downloads = [scene.download(file) for file in files]
    time.sleep(5)
    meter = Meter(scene.link, *downloads)
    time.sleep(30)
    rate = meter.received_mbits()
    for download in downloads:
        download.leave()
    return {"rate": rate}


def dead_when_idle(scene: Scene) -> Values:
    """The warm connections die silently, and a 2 kB miss follows.

    A new connection and the request take three round trips. There is no direct figure, which
    would only be the client's own timeout.
    """
    scene.warm_up()
    scene.link.silence_connections()
    transfer = Transfer(scene.next_pool(), scene.origin.publish(SMALL), resume=True)
    return {"time": transfer.run() / scene.link.shape.round_trip, "breaks": transfer.breaks}


def dead_in_download(scene: Scene) -> Values:
    """The connections die silently when the client has 2 MiB of 12."""
    file = scene.origin.publish(12 * MIB)
    scene.warm_up()
    meter = Meter(scene.link)
    download = Download(Transfer(scene.next_pool(), file, resume=True))
    scene.await_bytes(download, 2 * MIB)
    scene.link.silence_connections()
    download.finish()
    return {
        "stall": download.longest_stall / scene.link.shape.round_trip,
        "time": meter.seconds(),
        "breaks": download.transfer.breaks,
    }


CACHES = (CLOUDLET, NGINX, NGINX_SLICE)
BREAKS = Figure("breaks", "failures that the client sees", "", Bar(most=0))
DROP_FIGURES = [
    BREAKS,
    Figure("bytes", "bytes on the link", "MiB", Bar(most=1.1, of_direct=True)),
    Figure("time", "time", "s"),
]
DROP = Row("drop", "The link drops at 57% of 20 MiB", drop, DROP_FIGURES)
ROWS = [
    Row("flaky", "The link drops seven times in 20 MiB", flaky, DROP_FIGURES),
    Row(
        "loss",
        "Three downloads under loss",
        loss,
        [Figure("rate", "total rate", "Mbit/s", Bar(least=0.85, of_direct=True))],
        Shape(loss=0.01),
    ),
    Row(
        "dead/miss",
        "A miss after the connections die silently",
        dead_when_idle,
        [Figure("time", "time", "round trips", Bar(most=10)), BREAKS],
        Shape(round_trip=0.6),
        CACHES,
    ),
    Row(
        "dead/download",
        "A 12 MiB download whose connections die silently",
        dead_in_download,
        [
            Figure("stall", "longest stall", "round trips", Bar(most=12)),
            Figure("time", "time", "s"),
            BREAKS,
        ],
        Shape(round_trip=0.6),
        CACHES,
    ),
]
