"""An HTTP/1.1 client that keeps its connections, and checks each byte against the origin's file."""

import select
import socket
import ssl
import threading
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from pathlib import Path

from lab import Failure
from subjects import Node

# Seconds of silence after which the client gives up. Longer than any cache's own limit.
PATIENCE = 100
RETRY_PAUSE = 0.5
MAX_BREAKS = 20


class WrongBytes(Failure):
    """A reply is not what the origin holds."""


class Pool:
    """The connections to one node."""

    def __init__(self, node: Node) -> None:
        self._address = node.http
        self._tls = node.certificate and ssl.create_default_context(cafile=node.certificate)
        self._idle: list[HTTPConnection] = []
        self._lock = threading.Lock()

    def take(self) -> HTTPConnection:
        with self._lock:
            while self._idle:
                connection = self._idle.pop()
                # An idle connection is readable only if the server has closed it.
                if connection.sock and not select.select([connection.sock], [], [], 0)[0]:
                    return connection
                connection.close()
        if self._tls:
            return HTTPSConnection(self._address, timeout=PATIENCE, context=self._tls)
        return HTTPConnection(self._address, timeout=PATIENCE)

    def give_back(self, connection: HTTPConnection) -> None:
        with self._lock:
            self._idle.append(connection)


class Transfer:
    """One object, or the range of it from `first`, for `length` bytes or to its end.

    With `resume`, a reply that breaks off or is a 5xx is followed by a request for the rest, as
    wget does. Without, it is a failure.
    """

    def __init__(
        self,
        pool: Pool,
        file: Path,
        first: int | None = None,
        length: int | None = None,
        headers: Mapping[str, str] | None = None,
        resume: bool = False,
    ) -> None:
        self._pool = pool
        self._file = file
        self._size = file.stat().st_size
        self._first = first or 0
        self._is_range = first is not None
        self._last = "" if length is None else str(self._first + length - 1)
        self._headers = {"Accept": "*/*", **(headers or {})}
        self._resume = resume
        self._connection: HTTPConnection | None = None
        self._has_left = False
        self.length = self._size - self._first if length is None else length
        self.received = 0
        self.breaks = 0

    def run(self) -> float:
        """Reads it all, and returns the seconds that this took."""
        began = time.monotonic()
        for _ in self.pieces():
            pass
        return time.monotonic() - began

    def pieces(self) -> Generator[None, None, None]:
        """Reads a piece of the body at each step, so that the caller sets the pace."""
        while not self._has_left:
            try:
                yield from self._attempt()
                return
            except (OSError, HTTPException) as error:
                if self._has_left:
                    return
                if not self._resume or self.breaks == MAX_BREAKS:
                    raise Failure(f"broke off after {self.received} bytes: {error!r}") from error
                self.breaks += 1
                time.sleep(RETRY_PAUSE)

    def leave(self) -> None:
        """Hangs up. It may be called while another thread reads."""
        self._has_left = True
        if self._connection and (sock := self._connection.sock):
            with suppress(OSError):
                # Beneath TLS, whose own shutdown would hand the reader undecrypted bytes.
                socket.socket.shutdown(sock, socket.SHUT_RDWR)

    def _attempt(self) -> Iterator[None]:
        connection = self._connection = self._pool.take()
        try:
            with closing(self._request(connection)) as reply, self._file.open("rb") as truth:
                truth.seek(self._first + self.received)
                while not self._has_left and (piece := reply.read1(65_536)):
                    if self.received + len(piece) > self.length or piece != truth.read(len(piece)):
                        raise WrongBytes(f"wrong bytes after {self.received} of {self._file.name}")
                    self.received += len(piece)
                    yield
            if self.received < self.length:
                raise HTTPException("the body ended early")
        except BaseException:
            connection.close()
            raise
        self._connection = None
        self._pool.give_back(connection)

    def _request(self, connection: HTTPConnection) -> HTTPResponse:
        headers = dict(self._headers)
        wanted: tuple[int, str | None] = (200, None)
        if self._is_range or self.received:
            start = self._first + self.received
            headers["Range"] = f"bytes={start}-{self._last}"
            wanted = (206, f"bytes {start}-{self._first + self.length - 1}/{self._size}")
        connection.request("GET", f"/{self._file.name}", headers=headers)
        reply = connection.getresponse()
        if reply.status >= 500:
            raise HTTPException(f"status {reply.status}")
        if (got := (reply.status, reply.getheader("Content-Range"))) != wanted:
            raise WrongBytes(f"wanted {wanted} for {self._file.name}, got {got}")
        return reply


class Download:
    """A transfer that runs in a thread. What goes wrong there is raised to whoever looks at it."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer
        self.longest_stall = 0.0
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def received(self) -> int:
        if self._error:
            raise self._error
        return self.transfer.received

    def finish(self, seconds: float = 300) -> None:
        self._thread.join(seconds)
        if self._error:
            raise self._error
        if self._thread.is_alive():
            raise Failure(f"a download had not ended after {seconds} s")

    def leave(self) -> None:
        if self.received() == self.transfer.length:
            raise Failure("a download ended before the measurement did")
        self.transfer.leave()
        self.finish(PATIENCE)

    def _read(self) -> None:
        latest = None
        try:
            for _ in self.transfer.pieces():
                now = time.monotonic()
                self.longest_stall = max(self.longest_stall, now - (latest or now))
                latest = now
        except Exception as error:  # noqa: BLE001 (raised again in the thread that waits)
            self._error = error
