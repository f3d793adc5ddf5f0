"""Processes that end with a `with` block, and bounded waits."""

import json
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from string import Template


class Failure(Exception):
    """A trial cannot give its figures."""


def eventually(happened: Callable[[], bool], what: str, seconds: float = 60) -> None:
    until = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > until:
            raise Failure(f"timed out waiting for {what}")
        time.sleep(0.01)


def listens(address: str) -> bool:
    host, port = address.split(":")
    with suppress(OSError), socket.create_connection((host, int(port)), timeout=1):
        return True
    return False


def conf(name: str, /, **values: object) -> str:
    return Template((Path(__file__).parent / "conf" / name).read_text()).substitute(values)


class Lab(ExitStack):
    def __init__(self, scratch: Path, logs: Path) -> None:
        super().__init__()
        self.scratch = scratch
        self.logs = logs

    def folder(self, name: str) -> Path:
        (self.scratch / name).mkdir()
        return self.scratch / name

    def start(self, name: str, *command: object) -> subprocess.Popen[bytes]:
        with (self.logs / f"{name}.log").open("w") as log:
            process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def require_running(self, name: str, process: subprocess.Popen[bytes]) -> None:
        if process.poll() is not None:
            lines = (self.logs / f"{name}.log").read_text().splitlines() or ["no message"]
            errors = (line for line in lines if line.startswith("error"))
            raise Failure(f"{name} has ended: {next(errors, lines[-1])}")

    def serve(self, name: str, address: str, *command: object) -> None:
        process = self.start(name, *command)
        eventually(lambda: process.poll() is not None or listens(address), name)
        self.require_running(name, process)

    def nginx(self, name: str, address: str, directives: str) -> None:
        folder = self.folder(name)
        (folder / "nginx.conf").write_text(conf("nginx.conf", http=directives))
        self.serve(name, address, "nginx", "-p", folder, "-e", "stderr", "-c", "nginx.conf")

    def lone_nginx(self, name: str, address: str, directives: str) -> Path:
        """Starts nginx as one process, and returns the folder that its paths are relative to."""
        folder = self.folder(name)
        config = conf("nginx.conf", http=directives)
        (folder / "nginx.conf").write_text(f"master_process off;\n{config}")
        self.serve(name, address, "nginx", "-p", folder, "-e", "stderr", "-c", "nginx.conf")
        return folder

    def node(self, name: str, binary: Path, *flags: str) -> dict[str, str]:
        """Starts a node with an empty data folder, and returns its addresses."""
        own = (f"--name={name}", f"--data-dir={self.folder(name)}")
        process = self.start(name, binary, "serve", "--json", *own, *flags)

        def announcement() -> str:
            self.require_running(name, process)
            lines = (self.logs / f"{name}.log").read_text().splitlines()
            return next((line for line in lines if line.startswith("{") and line.endswith("}")), "")

        eventually(lambda: bool(announcement()), name)
        return dict(json.loads(announcement()))
