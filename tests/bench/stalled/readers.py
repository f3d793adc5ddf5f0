"""Clients that each ask for another object, and stop reading.

Usage: readers.py COUNT http1|http2|tls ADDRESS PREFIX BODY_FILE PID...
"""

import http.client
import socket
import ssl
import sys
import time
from collections.abc import Iterator
from pathlib import Path

STALL_SECONDS = 10
RESUMED = 20
TIMEOUT = 60


class Http1Reader:
    def __init__(self, stream: socket.socket, path: str) -> None:
        self.stream = stream
        stream.sendall(f"GET {path} HTTP/1.1\r\nHost: site\r\n\r\n".encode())
        self.reply = http.client.HTTPResponse(stream)

    def is_answered(self) -> bool:
        self.reply.begin()
        return self.reply.status == 200

    def body(self) -> bytes:
        return self.reply.read()


class Http2Reader:
    """It opens its windows wide, so only TCP holds the node back."""

    DATA, HEADERS, RESET, SETTINGS, WINDOW_UPDATE = 0, 1, 3, 4, 8
    END_STREAM, END_HEADERS, STATUS_200 = 1, 4, 0x88

    def __init__(self, stream: socket.socket, path: str) -> None:
        self.stream = stream
        self.file = stream.makefile("rb")
        wide = (1 << 30).to_bytes(4, "big")
        # In HPACK: GET, http, and then the path and the authority as literals.
        head = b"\x82\x86\x04" + bytes([len(path)]) + path.encode() + b"\x01\x04site"
        stream.sendall(
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
            + self.frame(self.SETTINGS, 0, 0, b"\x00\x04" + wide)
            + self.frame(self.WINDOW_UPDATE, 0, 0, wide)
            + self.frame(self.HEADERS, self.END_STREAM | self.END_HEADERS, 1, head)
        )

    @staticmethod
    def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
        length = len(payload).to_bytes(3, "big")
        return length + bytes([kind, flags]) + stream.to_bytes(4, "big") + payload

    def frames(self) -> Iterator[tuple[int, int, bytes]]:
        while len(head := self.file.read(9)) == 9 and head[3] != self.RESET:
            yield head[3], head[4], self.file.read(int.from_bytes(head[:3], "big"))
        raise ConnectionError("the stream has broken off")

    def is_answered(self) -> bool:
        head = next(payload for kind, _, payload in self.frames() if kind == self.HEADERS)
        return head[0] == self.STATUS_200

    def body(self) -> bytes:
        parts = []
        for kind, flags, payload in self.frames():
            if kind == self.DATA:
                parts.append(payload)
                if flags & self.END_STREAM:
                    break
        return b"".join(parts)


Reader = Http1Reader | Http2Reader


def ask(protocol: str, address: str, path: str, tls: ssl.SSLContext) -> Reader:
    host, port = address.rsplit(":", 1)
    stream = socket.socket()
    stream.settimeout(TIMEOUT)
    stream.connect((host, int(port)))
    if protocol == "http2":
        return Http2Reader(stream, path)
    return Http1Reader(tls.wrap_socket(stream) if protocol == "tls" else stream, path)


def is_whole(reader: Reader, expected: bytes) -> bool:
    """A body may break off, and never be wrong."""
    try:
        body = reader.body()
    except (http.client.IncompleteRead, OSError):
        return False
    if body != expected:
        sys.exit("a reader got wrong bytes")
    return True


def peak_mib(pid: str) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return round(int(status.split("VmHWM:")[1].split()[0]) / 1024)


def main() -> None:
    count, protocol, address, prefix, body_file, *pids = sys.argv[1:]
    expected = Path(body_file).read_bytes()
    tls = ssl.create_default_context(cafile=Path(body_file).with_name("tls.pem"))
    tls.check_hostname = False
    readers = [ask(protocol, address, f"{prefix}{number}", tls) for number in range(int(count))]
    answered = [reader for reader in readers if reader.is_answered()]
    time.sleep(STALL_SECONDS)

    began = time.monotonic()
    newcomer = ask(protocol, address, f"{prefix}newcomer", tls)
    is_served = newcomer.is_answered() and is_whole(newcomer, expected)
    took = f"{time.monotonic() - began:.2f} s" if is_served else "failed"
    sample = answered[:: max(1, len(answered) // RESUMED)][:RESUMED]
    whole = sum(is_whole(reader, expected) for reader in sample)
    print(max(map(peak_mib, pids)), f"{len(readers) - len(answered)} | {whole} | {took}")


if __name__ == "__main__":
    main()
