"""What a qcow2 image adds to an export of its raw disk, and what holes cost."""

import json
import shutil
import subprocess
from pathlib import Path
from statistics import median

from bench import ROUNDS, Bench

MIB = 1 << 20
SPARSE = 100 << 30


def times(bench: Bench, file: Path) -> list[float]:
    """The seconds of an export, a push and a pull."""
    with bench.lab() as lab:
        at = ("--cloudlet", bench.node(lab, "a", "http://127.0.0.1:9").grpc)
        return [
            bench.seconds("vm", "export", "disk", file, "--to", lab.scratch / "web"),
            bench.seconds("vm", "push", "disk", file, *at),
            bench.seconds("vm", "pull", "disk", "-o", lab.scratch / "out", *at),
        ]


def spread(source: Path, to: Path, pieces: int) -> Path:
    """Writes the data of `source` into a sparse file, in so many pieces at even distances."""
    data = source.read_bytes()
    size = len(data) // pieces
    with to.open("wb") as out:
        out.truncate(SPARSE)
        for piece in range(pieces):
            for at in range(0, size, MIB):
                block = data[piece * size + at : piece * size + min(at + MIB, size)]
                out.seek(piece * (SPARSE // pieces) // 4096 * 4096 + at)
                out.write(block if any(block) else b"")
    return to


def as_ext4(source: Path, to: Path) -> Path:
    """Copies the files of the file system in `source` into a new and much larger one."""
    files = to.with_name("files")
    files.mkdir()
    dump = ["debugfs", "-R", f"rdump /a /b {files}", str(source)]
    make = ["mke2fs", "-q", "-t", "ext4", "-d", str(files), str(to), "100G"]
    for command in (dump, make):
        subprocess.run(command, check=True, capture_output=True, timeout=300)
    return to


def report(bench: Bench) -> None:
    raw = bench.states / "disk.img"
    with bench.lab() as lab:
        qcow2, web = lab.scratch / "disk.qcow2", lab.scratch / "web"
        subprocess.run(["qemu-img", "convert", "-O", "qcow2", raw, qcow2], check=True, timeout=300)
        exports = (
            bench.run("vm", "export", it.name, it, "--to", web, "--json") for it in (raw, qcow2)
        )
        first, second = (json.loads(export)["added_bytes"] for export in exports)
        print(f"The raw disk takes {first:,} bytes. Its qcow2 image adds {second / first:.2%}.\n")
        shutil.rmtree(web)

        files = {
            "256 MiB": raw,
            "The same at the start of 100 GiB": spread(raw, lab.scratch / "one", 1),
            "The same in 64 places of 100 GiB": spread(raw, lab.scratch / "many", 64),
            "Its files in an ext4 of 100 GiB": as_ext4(raw, lab.scratch / "ext4"),
        }
        print("| Disk | Export, seconds | Ratio | Push, seconds | Ratio | Pull, seconds | Ratio |")
        print("|---|--:|--:|--:|--:|--:|--:|")
        small: list[float] = []
        for name, file in files.items():
            rounds = [times(bench, file) for _ in range(ROUNDS)]
            row = [median(column) for column in zip(*rounds, strict=True)]
            small = small or row
            cells = (f"{it:.2f} | {it / base:.1f}" for it, base in zip(row, small, strict=True))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
