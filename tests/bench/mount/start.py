"""The time from `vm mount` to the next line of the guest's counter, beside that of a whole pull."""

import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

from bench import ROUNDS, Bench, Node, require_same
from lab import Failure, Lab, eventually
from router import Shape
from slow_link import FAR, NEAR, PORT, SlowLink

FILES = ("memory", "devices")
MONITOR = 'migrate_set_capability x-ignore-shared on\nmigrate_incoming "exec:cat {}/devices"\n'


def qemu(mount: Path, console: Path) -> list[str]:
    memory = f"memory-backend-file,id=pc.ram,size=256M,mem-path={mount}/memory,share=off"
    return [
        *[
            "qemu-system-x86_64",
            "-accel",
            "tcg",
            "-nic",
            "none",
            "-nodefaults",
            "-display",
            "none",
            "-no-reboot",
        ],
        *("-M", "pc-i440fx-7.2,memory-backend=pc.ram", "-m", "256", "-object", memory),
        *("-drive", "driver=null-co,size=256M,read-zeroes=on,if=virtio,readonly=on"),
        *("-serial", f"file:{console}", "-incoming", "defer", "-monitor", "stdio"),
    ]


class Starts:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._state = bench.states / "app-a"
        self._web = bench.scratch / "web"
        record = bench.scratch / "record"
        files = [self._state / name for name in FILES]
        with bench.lab() as lab:
            node = bench.node(lab, "recorder", "http://127.0.0.1:9")
            bench.run("vm", "push", "app-a", *files, "--cloudlet", node.grpc)
            self._start(lab, node, "--record", record, ticks=4)
        export = ("vm", "export", "app-a", *files, "--to")
        bench.run(*export, self._web / "without")
        bench.run(*export, self._web / "with", "--working-set", record)

    def pull(self, shape: Shape) -> float:
        with self._site(shape, "without") as (lab, new_node):
            out = lab.folder("out")
            pull = ("vm", "pull", "app-a", "-o", out, "--cloudlet", new_node("a", None).grpc)
            seconds = self._bench.seconds(*pull)
            for name in FILES:
                require_same(out / name, self._state / name)
            return seconds

    def from_cloud(self, export: str, shape: Shape) -> float:
        with self._site(shape, export) as (lab, new_node):
            return self._start(lab, new_node("a", None))

    def until_all_is_there(self, shape: Shape) -> float:
        with self._site(shape, "with") as (lab, new_node):
            node = new_node("a", None)

            def has_arrived() -> bool:
                time.sleep(0.2)
                states = self._bench.status(node)["open_states"]
                return any(it["present_bytes"] == it["total_bytes"] for it in states)

            began = time.monotonic()
            self._start(lab, node, then=partial(eventually, has_arrived, "the rest", 300))
            return time.monotonic() - began

    def second(self, shape: Shape, is_evicted: bool) -> float:
        """The second start in a site, on another node, of a state that came without a working set."""
        with self._site(shape, "without") as (lab, new_node):
            first = new_node("a", None)
            self._start(lab, first, ticks=4)
            if is_evicted:
                self._bench.run("vm", "rm", "app-a", "--cloudlet", first.grpc)
                eventually(lambda: not any((lab.scratch / "a/vm/packs").iterdir()), "empty packs")
            return self._start(lab, new_node("b", first))

    @contextmanager
    def _site(
        self, shape: Shape, export: str
    ) -> Iterator[tuple[Lab, Callable[[str, Node | None], Node]]]:
        with self._bench.lab() as lab:
            lab.enter_context(SlowLink(shape, 1, lab.logs / "queue.csv"))
            address = f"{NEAR}:{PORT}"
            lab.lone_nginx("web", address, f"server {{ listen {address}; root {self._web}; }}")
            origin = f"http://{FAR}:{PORT}/{export}"
            yield lab, lambda name, peer: self._bench.node(lab, name, origin, peer)

    def _start(
        self,
        lab: Lab,
        node: Node,
        *flags: object,
        ticks: int = 1,
        then: Callable[[], None] = lambda: None,
    ) -> float:
        """Runs the guest until it has printed so many lines. Returns the seconds until then."""
        mount, console = lab.scratch / "mnt", lab.scratch / "console"
        console.write_text("")
        words = (self._bench.binary, "vm", "mount", "app-a", mount, "--cloudlet", node.grpc, *flags)
        command = [*map(str, words), "--", *qemu(mount, console)]

        def lines() -> list[tuple[str, str]]:
            if process.poll() is not None:
                raise Failure(f"the guest has ended: {log.read_text()[-500:]}")
            return re.findall(r"tick (\w{8}) (\d+)\n", console.read_text())

        log = lab.logs / "mount.log"
        began = time.monotonic()
        with log.open("w") as out:
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=out, stderr=out)
        try:
            assert process.stdin
            process.stdin.write(MONITOR.format(mount).encode())
            process.stdin.flush()
            eventually(lambda: len(lines()) >= ticks, "the counter", 600)
            seconds = time.monotonic() - began
            _, saved_boot, saved = (self._state / "tick").read_text().split()
            boot, count = lines()[0]
            # The save may have cut a line in half.
            if boot != saved_boot or int(count) - int(saved) not in (1, 2):
                raise Failure(f"saved at {saved_boot} {saved}, and resumed at {boot} {count}")
            then()
            return seconds
        finally:
            process.terminate()
            process.communicate(timeout=30)


def report(bench: Bench) -> None:
    starts = Starts(bench)
    rows: dict[str, tuple[Callable[[Shape], float], int]] = {
        "A whole pull": (starts.pull, 1),
        "From an empty site, with a working set": (partial(starts.from_cloud, "with"), ROUNDS),
        "The same, until all of the state is there": (starts.until_all_is_there, 1),
        "Without a working set": (partial(starts.from_cloud, "without"), 1),
        "After that, from a peer": (partial(starts.second, is_evicted=False), 1),
        "After that, once the site has lost the pages": (
            partial(starts.second, is_evicted=True),
            1,
        ),
    }
    shapes = [Shape(round_trip=0.1), Shape(round_trip=0.6)]
    print("| Start | 100 ms, seconds | Of a pull | 600 ms, seconds | Of a pull |")
    print("|---|--:|--:|--:|--:|")
    pulls: list[float] = []
    for name, (measure, rounds) in rows.items():
        times = [median(measure(shape) for _ in range(rounds)) for shape in shapes]
        pulls = pulls or times
        cells = (f"{it:.2f} | {it / pull:.3f}" for it, pull in zip(times, pulls, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
