"""How fast a whole mount is read from a node that has the state, and in how much memory."""

import os
import re
import subprocess
import time
from pathlib import Path
from statistics import median

from bench import Bench, Node, require_same
from lab import Lab, eventually

MIB = 1 << 20


def read_through_mount(bench: Bench, lab: Lab, node: Node, file: Path) -> tuple[float, float]:
    """The seconds that `cat` takes, and the most MiB that the mount has been resident."""
    mount = lab.scratch / "mnt"
    words = ("vm", "mount", file.name, mount, "--cloudlet", node.grpc)
    process = lab.start("mount", bench.binary, *words)
    eventually((mount / file.name).exists, "the mount")
    began = time.monotonic()
    subprocess.run(["cat", mount / file.name], stdout=subprocess.DEVNULL, check=True, timeout=300)
    seconds = time.monotonic() - began
    require_same(mount / file.name, file)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]
    process.terminate()
    process.wait(30)
    return seconds, int(peak) / 1024


def report(bench: Bench) -> None:
    print("| File | Read from a mount, MB/s | The mount's memory, MiB | Pulled, MB/s |")
    print("|---|--:|--:|--:|")
    with bench.lab() as lab:
        noise = lab.scratch / "random-2GiB"
        with noise.open("wb") as out:
            out.writelines(os.urandom(MIB) for _ in range(2048))
        names = ("app-a.ram", "app-a.stream", "app-b.stream", "disk.img")
        for file in [*(bench.states / name for name in names), noise]:
            with bench.lab() as own:
                node = bench.node(own, "a", "http://127.0.0.1:9")
                bench.run("vm", "push", file.name, file, "--cloudlet", node.grpc)
                reads = [read_through_mount(bench, own, node, file) for _ in range(5)]
                pulls = [pull(bench, own, node, file) for _ in range(5)]
            megabytes = file.stat().st_size / 1e6
            read = megabytes / median(seconds for seconds, _ in reads)
            memory = max(peak for _, peak in reads)
            row = f"{read:,.0f} | {memory:.0f} | {megabytes / median(pulls):,.0f}"
            print(f"| {file.name} | {row} |", flush=True)


def pull(bench: Bench, lab: Lab, node: Node, file: Path) -> float:
    out = lab.scratch / "out"
    seconds = bench.seconds("vm", "pull", file.name, "-o", out, "--cloudlet", node.grpc)
    require_same(out, file)
    out.unlink()
    return seconds
