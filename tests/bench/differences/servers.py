"""An origin, a parent, a site of three, a relay that counts, and a client."""

import gzip
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import partial
from http.client import HTTPConnection
from itertools import count
from pathlib import Path

from lab import Failure, Lab, eventually

USERS = ("ann", "bob")
# Files in /checked/ are revalidated for each request. Those in /lasting/ never change.
SERVER = """
server {
    listen %s;
    root files;
    default_type text/plain;
    gzip on; gzip_comp_level 6; gzip_types *; gzip_proxied any; gzip_vary on;
    location /checked/ { add_header Cache-Control no-cache; }
    location /lasting/ { expires 1y; }
    location /private/ {
        gzip off;
        if ($http_authorization !~ "^Bearer (%s)$") { return 401; }
    }
}"""


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Origin:
    """nginx, which uses gzip for clients that take it."""

    def __init__(self, lab: Lab, address: str) -> None:
        self.address = address
        self._folder = lab.lone_nginx("origin", address, SERVER % (address, "|".join(USERS)))
        # nginx makes its ETags of the size and the date in whole seconds.
        self._dates = count(10**9, 100)

    def publish(self, path: str, body: bytes) -> None:
        file = self._folder / f"files{path}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(body)
        date = next(self._dates)
        os.utime(file, (date, date))


class Client:
    """Keeps its connection."""

    def __init__(self, lab: Lab, address: str) -> None:
        self._connection = lab.enter_context(closing(HTTPConnection(address, timeout=60)))

    def get(self, path: str, wanted: bytes, headers: Mapping[str, str]) -> float:
        """Checks the body, and returns the seconds until its last byte."""
        began = time.monotonic()
        self._connection.request("GET", path, headers=headers)
        reply = self._connection.getresponse()
        body = reply.read()
        seconds = time.monotonic() - began
        if reply.getheader("Content-Encoding") == headers.get("Accept-Encoding") == "gzip":
            body = gzip.decompress(body)
        if (reply.status, body) != (200, wanted):
            raise Failure(f"wrong reply for {path}: status {reply.status}, {len(body)} bytes")
        return seconds


def start_parent(lab: Lab, binary: Path, origin: str, listen: str) -> str:
    return _node(lab, binary, "parent", origin, listen, "--parent")["http"]


def start_site(lab: Lab, binary: Path, origin: str, *flags: str) -> list[Client]:
    """Returns a client of each node."""
    key = lab.scratch / "cluster.key"
    key.write_text(secrets.token_hex(32))
    flags += (f"--cluster-key-file={key}", "--peer-listen=127.0.0.1:0", "--peer-timeout=10s")
    nodes: list[dict[str, str]] = []
    for name in "abc":
        joins = (f"--join={node['peer']}" for node in nodes)
        nodes.append(_node(lab, binary, name, origin, "127.0.0.1:0", *flags, *joins))
    for node in nodes:
        eventually(partial(_has_members, node["admin"], len(nodes)), "the site to form")
    return [Client(lab, node["http"]) for node in nodes]


def _node(
    lab: Lab, binary: Path, name: str, origin: str, listen: str, *flags: str
) -> dict[str, str]:
    """Returns the node's addresses."""
    words = [f"--origin=http://{origin}", f"--listen={listen}"]
    words += ["--grpc-listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0"]
    return lab.node(name, binary, *words, *flags)


def _has_members(admin: str, wanted: int) -> bool:
    with closing(HTTPConnection(admin, timeout=10)) as connection:
        connection.request("GET", "/api/v1/status")
        return len(json.load(connection.getresponse())["members"]) == wanted


class Relay:
    """Carries connections to the server at `target`, and counts the bytes that it sends back."""

    def __init__(self, lab: Lab, target: str) -> None:
        self._listener = lab.enter_context(socket.create_server(("127.0.0.1", 0)))
        lab.callback(self._listener.shutdown, socket.SHUT_RDWR)
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.bytes_down = 0
        self._target = target
        self._lock = threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._connect, args=(client,), daemon=True).start()

    def _connect(self, client: socket.socket) -> None:
        host, port = self._target.split(":")
        with suppress(OSError), client, socket.create_connection((host, int(port))) as server:
            up = threading.Thread(target=self._carry, args=(client, server, False), daemon=True)
            up.start()
            self._carry(server, client, True)
            up.join()

    def _carry(self, source: socket.socket, sink: socket.socket, is_down: bool) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while piece := source.recv(65_536):
                # First, so that whoever has a reply finds it counted.
                with self._lock:
                    self.bytes_down += len(piece) * is_down
                sink.sendall(piece)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
