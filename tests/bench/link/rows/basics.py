"""What a miss costs on a link that works and that the site has to itself."""

import time
from statistics import median

from client import Transfer
from router import Shape
from row import Bar, Figure, Row, Values
from scene import MIB, Meter, Scene


def small(scene: Scene) -> Values:
    """Three downloads run for 8 s, and then for 20 s beside a series of 2 kB misses.

    Four connections are warm, so that a direct client has one for the misses alone.
    """
    files = [scene.lasting(45) for _ in range(3)]
    scene.warm_up(4)
    downloads = [scene.download(file) for file in files]
    time.sleep(8)
    meter = Meter(scene.link)
    times = scene.small_misses(20)
    use = meter.link_use()
    for download in downloads:
        download.leave()
    return {"time": median(times), "slowest": max(times), "use": use}


def ranges(scene: Scene) -> Values:
    """Ten ranges of 20 kB, far apart in a cold 64 MiB object, in turn on a warm connection.

    The bytes include whatever follows until the link is quiet. Then the same ranges are asked
    for again, to show whether they were kept.
    """
    file = scene.origin.publish(64 * MIB)
    scene.warm_up()

    def read_all() -> tuple[float, float]:
        meter = Meter(scene.link)
        for place in (7, 2, 9, 4, 0, 6, 1, 8, 3, 5):
            Transfer(scene.next_pool(), file, 2_500_000 + place * 6_400_000, 20_000).run()
        seconds = meter.seconds()
        scene.await_quiet()
        return seconds, meter.link_bytes() / 1000

    seconds, kilobytes = read_all()
    return {"time": seconds, "bytes": kilobytes, "again": read_all()[1]}


def leave(scene: Scene) -> Values:
    """A client hangs up after 8 MiB of 64. What arrives in the next 20 s is counted."""
    file = scene.origin.publish(64 * MIB)
    scene.warm_up()
    download = scene.download(file)
    scene.await_bytes(download, 8 * MIB)
    meter = Meter(scene.link)
    download.leave()
    time.sleep(20)
    return {"bytes": meter.link_bytes() / MIB}


def idle(scene: Scene) -> Values:
    """A 2 kB miss, 90 s after the last one.

    The origin closes a connection that has been idle for 75 s, so a direct client dials again.
    """
    scene.warm_up()
    meter = Meter(scene.link)
    time.sleep(90)
    kilobytes = meter.link_bytes() / 1000
    return {"time": scene.small_miss() / scene.link.shape.round_trip, "bytes": kilobytes}


def bulk(scene: Scene) -> Values:
    """One cold 64 MiB object, on a connection that has carried one small miss."""
    file = scene.origin.publish(64 * MIB)
    scene.warm_up()
    return {"time": Transfer(scene.next_pool(), file).run()}


ROWS = [
    Row(
        "small",
        "A 2 kB miss beside three downloads",
        small,
        [
            Figure("time", "median time", "s", Bar(most=0.3, of_direct=True)),
            Figure("slowest", "longest time", "s"),
            Figure("use", "link in use", "%", Bar(least=85)),
        ],
    ),
    Row(
        "ranges",
        "Ten cold ranges of 20 kB",
        ranges,
        [
            Figure("time", "time", "s", Bar(most=1.25, of_direct=True)),
            Figure("bytes", "bytes on the link", "kB", Bar(most=2, of_direct=True)),
            Figure("again", "bytes when asked again", "kB"),
        ],
    ),
    Row(
        "leave",
        "A client leaves a 64 MiB download",
        leave,
        [Figure("bytes", "bytes in the next 20 s", "MiB", Bar(most=2.5))],
    ),
    Row(
        "idle",
        "A miss after 90 quiet seconds",
        idle,
        [
            Figure("time", "time", "round trips", Bar(most=1.2)),
            Figure("bytes", "bytes while quiet", "kB"),
        ],
        Shape(round_trip=0.6),
    ),
    Row(
        "bulk",
        "One 64 MiB download",
        bulk,
        [Figure("time", "time", "s", Bar(most=1.1, of_direct=True))],
        Shape(mbits=100, round_trip=0.6),
    ),
]
