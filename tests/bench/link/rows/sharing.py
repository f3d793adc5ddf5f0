"""How the link is divided: with other people, among downloads, and under a limit."""

import signal
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from client import Download, Pool, Transfer
from origin import ADDRESS
from row import Bar, Figure, Row, Values
from scene import MIB, Meter, Scene
from subjects import CLOUDLET, DIRECT, cloudlet_binary, direct

LINK_RATE = 4


def fair(scene: Scene, foreign_first: bool) -> Values:
    """One download beside a foreign one, which goes direct and starts 5 s before or after it.

    The share is taken over 30 s, from 5 s after the later start. Then the foreign one leaves,
    and 5 s later small misses show for 8 s whether the queue is short again.
    """
    our_file, foreign_file = scene.lasting(65), scene.lasting(45)
    scene.warm_up(2)
    transfers = [
        Transfer(scene.next_pool(), our_file),
        Transfer(Pool(direct(scene.origin)), foreign_file),
    ]
    downloads = {}
    for transfer in reversed(transfers) if foreign_first else transfers:
        downloads[transfer] = Download(transfer)
        time.sleep(5)
    ours, foreign = (downloads[transfer] for transfer in transfers)
    meter = Meter(scene.link, ours, foreign)
    time.sleep(30)
    share = meter.share(ours)
    foreign.leave()
    time.sleep(5)
    miss = scene.typical_small_miss(8) / scene.link.shape.round_trip
    ours.leave()
    return {"share": share, "miss": miss}


def priority(scene: Scene) -> Values:
    """Two downloads start together, with `Priority: u=1` and `u=6`. 20 s are measured, after 5 s."""
    files = scene.lasting(30), scene.lasting(30)
    scene.warm_up(2)
    patient = scene.download(files[0], {"Priority": "u=6"})
    urgent = scene.download(files[1], {"Priority": "u=1"})
    time.sleep(5)
    meter = Meter(scene.link, urgent, patient)
    time.sleep(20)
    values = {"u1": meter.share(urgent), "u6": meter.share(patient), "use": meter.link_use()}
    urgent.leave()
    patient.leave()
    return values


def background(scene: Scene, files: int) -> Values:
    """`cloudlet warm` runs alone, and then beside a client's download.

    Each stage is measured for 15 s, after 5 s. The client's share is its body's bytes over the
    link's, so packet headers keep it below 97%. Direct has a plain download in place of `warm`.
    """
    warmed, wanted = [scene.lasting(50 / files) for _ in range(files)], scene.lasting(25)
    scene.warm_up(2)
    stop_warming = start_warming(scene, warmed)
    time.sleep(5)
    meter = Meter(scene.link)
    time.sleep(15)
    alone = meter.link_use()
    download = scene.download(wanted)
    time.sleep(5)
    meter = Meter(scene.link, download)
    time.sleep(15)
    share = 100 * meter.received(download) / max(1, meter.link_bytes())
    use = meter.link_use()
    download.leave()
    stop_warming()
    meter = Meter(scene.link)
    time.sleep(8)
    after = meter.link_bytes() / MIB
    # What was warmed must be the right bytes too.
    Transfer(scene.pools[0], warmed[0], 0, min(4 * MIB, warmed[0].stat().st_size)).run()
    return {"alone": alone, "share": share, "use": use, "after": after}


def start_warming(scene: Scene, files: list[Path]) -> Callable[[], None]:
    """Returns what interrupts it."""
    node = scene.nodes[0]
    if node.grpc is None:
        return scene.download(files[0]).leave
    urls = scene.lab.scratch / "urls.txt"
    urls.write_text("".join(f"https://{ADDRESS}/{file.name}\n" for file in files))
    words = "warm", "--cloudlet", node.grpc, "--file", urls
    process = scene.lab.start("warm", cloudlet_binary(), *words)

    def interrupt() -> None:
        scene.lab.require_running("warm", process)
        process.send_signal(signal.SIGINT)

    return interrupt


def rate(scene: Scene) -> Values:
    """A site with `--link-rate` has a download on each node, and then on the first alone.

    Each stage is measured on the link for 15 s, after 6 s. Between them, while the limit is in
    full use, a client reads a 4 MiB object that its node holds.
    """
    held = scene.origin.publish(4 * MIB)
    files = [scene.lasting(50) for _ in scene.pools]
    Transfer(scene.pools[0], held).run()
    scene.warm_up()

    def site_rate() -> float:
        time.sleep(6)
        meter = Meter(scene.link)
        time.sleep(15)
        return meter.link_mbits()

    first, *others = map(Download, map(Transfer, scene.pools, files))
    on_all = site_rate()
    hit = 4 * MIB / 125_000 / Transfer(scene.pools[0], held).run()
    for download in others:
        download.leave()
    on_one = site_rate()
    first.leave()
    return {"all": on_all, "one": on_one, "hit": hit}


def change(scene: Scene) -> Values:
    """Beside three downloads, the link falls to a quarter of its rate for 25 s, and recovers.

    Small misses are timed over the last 15 s of the slow spell. The use of the link is taken over
    10 s, from 5 s after it.
    """
    files = [scene.lasting(45) for _ in range(3)]
    scene.warm_up(4)
    downloads = [scene.download(file) for file in files]
    time.sleep(8)
    scene.link.set_rate(scene.link.shape.mbits / 4)
    time.sleep(10)
    miss = scene.typical_small_miss(15)
    scene.link.set_rate(scene.link.shape.mbits)
    time.sleep(5)
    meter = Meter(scene.link)
    time.sleep(10)
    use = meter.link_use()
    for download in downloads:
        download.leave()
    return {"miss": miss, "use": use}


# Behind a long queue, TCP gives the earlier flow far more than half for a long while. So a later
# download should get about what it would get direct, and an earlier one should not be driven out.
SHARE_IF_LATER = Figure("share", "share of the link", "%", Bar(least=0.8, of_direct=True))
SHARE_IF_EARLIER = Figure("share", "share of the link", "%", Bar(least=35))
MISS_AFTERWARDS = Figure("miss", "a 2 kB miss once it has left", "round trips", Bar(most=2.5))
# The link also counts packet headers, which add 4% to a body.
NEAR_LINK_RATE = Bar(least=0.85 * LINK_RATE, most=1.1 * LINK_RATE)
WARMING_FIGURES = [
    Figure("alone", "link in use by warming alone", "%", Bar(least=80)),
    Figure("share", "share of a client's download", "%", Bar(least=80)),
    Figure("use", "link in use by both", "%", Bar(least=85)),
    Figure("after", "bytes in 8 s after both stop", "MiB", Bar(most=2.5)),
]
ROWS = [
    Row(
        "fair/after",
        "A download that starts after a foreign one",
        partial(fair, foreign_first=True),
        [SHARE_IF_LATER, MISS_AFTERWARDS],
    ),
    Row(
        "fair/before",
        "A download that starts before a foreign one",
        partial(fair, foreign_first=False),
        [SHARE_IF_EARLIER, MISS_AFTERWARDS],
    ),
    Row(
        "priority",
        "Two downloads of different priority",
        priority,
        [
            Figure("u1", "share of u=1", "%", Bar(least=75)),
            Figure("u6", "share of u=6", "%"),
            Figure("use", "link in use", "%", Bar(least=85)),
        ],
    ),
    Row(
        "background/large",
        "Warming a large object",
        partial(background, files=1),
        WARMING_FIGURES,
        subjects=(DIRECT, CLOUDLET),
    ),
    Row(
        "background/small",
        "Warming 2,500 small objects",
        partial(background, files=2500),
        WARMING_FIGURES,
        subjects=(CLOUDLET,),
    ),
    Row(
        "rate",
        f"A site that is limited to {LINK_RATE} Mbit/s",
        rate,
        [
            Figure("all", "downloads on all nodes", "Mbit/s", NEAR_LINK_RATE),
            Figure("one", "a download on one node", "Mbit/s", NEAR_LINK_RATE),
            Figure("hit", "a hit", "Mbit/s", Bar(least=100)),
        ],
        subjects=(CLOUDLET,),
        nodes=3,
        node_flags=("--link-rate", f"{LINK_RATE}Mbit"),
    ),
    Row(
        "change",
        "The link slows to a quarter, and recovers",
        change,
        [
            Figure("miss", "a 2 kB miss while slow", "s", Bar(most=0.3, of_direct=True)),
            Figure("use", "link in use afterwards", "%", Bar(least=85)),
        ],
    ),
]
