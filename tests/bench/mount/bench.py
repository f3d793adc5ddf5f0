"""What the parts of the benchmark share: the binary, the states, and nodes."""

import json
import secrets
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab import Failure, Lab, eventually

ROUNDS = 3


@dataclass
class Node:
    grpc: str
    peer: str | None


@dataclass
class Bench:
    binary: Path
    states: Path
    scratch: Path

    @contextmanager
    def lab(self) -> Iterator[Lab]:
        with (
            tempfile.TemporaryDirectory(dir=self.scratch) as folder,
            Lab(Path(folder), Path(folder)) as lab,
        ):
            yield lab

    def run(self, *words: object) -> str:
        """Runs `cloudlet WORDS`, and returns what it prints."""
        command = [str(word) for word in (self.binary, *words)]
        done = subprocess.run(command, check=False, capture_output=True, text=True, timeout=900)
        if done.returncode != 0:
            raise Failure(f"{' '.join(command)}: {done.stderr.strip()}")
        return done.stdout

    def seconds(self, *words: object) -> float:
        began = time.monotonic()
        self.run(*words)
        return time.monotonic() - began

    def status(self, node: Node) -> Any:
        return json.loads(self.run("status", "--json", "--cloudlet", node.grpc))

    def node(self, lab: Lab, name: str, origin: str, peer: Node | None = None) -> Node:
        """Starts a node with an empty folder, which joins `peer`."""
        key = lab.scratch / "key"
        if not key.exists():
            key.write_text(secrets.token_hex(32))
        words = [f"--vm-origin={origin}", f"--cluster-key-file={key}"]
        words += ["--peer-listen=127.0.0.1:0", "--peer-timeout=10s"]
        words += [f"--join={peer.peer}"] if peer else []
        addresses = lab.node(name, self.binary, *words)
        node = Node(addresses["grpc"], addresses["peer"])
        eventually(lambda: len(self.status(node)["members"]) == 1 + bool(peer), "the site to form")
        # A node that has just started waits for its peers before it answers this.
        self.run("vm", "ls", "--cloudlet", node.grpc)
        return node


def require_same(got: Path, wanted: Path) -> None:
    if subprocess.run(["cmp", got, wanted], check=False, timeout=900).returncode != 0:
        raise Failure(f"{got} is not {wanted}")
