"""A slow link at the level of packets, so that handshakes, slow start and queues are real.

It needs root and a network namespace of its own. A server listens on NEAR. A client that dials
FAR at the same port reaches it across the link. Loopback stays fast.
"""

import fcntl
import multiprocessing
import os
import select
import struct
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

from router import DOWN, Router, Shape, State

NEAR, FAR = "10.99.0.1", "10.99.0.2"
PORT = 8443
TUNSETIFF, TUN_WITHOUT_INFO = 0x400454CA, 0x1001
# A packet that is delivered this many seconds after it was due shows that the CPU is too busy.
LATE = 0.02
TRACE_INTERVAL = 0.25


class SlowLink:
    """Carries packets in a process of its own, which writes the queue's length to `trace`."""

    def __init__(self, shape: Shape, seed: int, trace: Path) -> None:
        self.shape = shape
        self._router = Router(shape, PORT, seed)
        self._trace = trace
        self._bytes_down = multiprocessing.RawValue("q", 0)
        self._bytes_late = multiprocessing.RawValue("q", 0)
        self._orders, self._carriers_orders = multiprocessing.Pipe()

    def __enter__(self) -> Self:
        if subprocess.check_output(["ip", "route", "show"], timeout=10):
            raise SystemExit("error: the link needs a network namespace of its own")
        self._tun = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(self._tun, TUNSETIFF, struct.pack("16sH", b"slow", TUN_WITHOUT_INFO))
        for words in (
            "link set lo up",
            f"addr add {NEAR} peer {FAR} dev slow",
            "link set slow up txqueuelen 20000",
            f"route replace {FAR} dev slow congctl cubic",
        ):
            subprocess.run(["ip", *words.split()], check=True, timeout=10)
        self._carrier = multiprocessing.get_context("fork").Process(target=self._carry, daemon=True)
        self._carrier.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._carrier.kill()
        self._carrier.join()
        os.close(self._tun)

    @property
    def bytes_down(self) -> int:
        """Whole packets that have arrived from the server."""
        return int(self._bytes_down.value)

    @property
    def late_share(self) -> float:
        return int(self._bytes_late.value) / max(1, self.bytes_down)

    def set_rate(self, mbits: float) -> None:
        self._order(partial(Router.set_rate, mbits=mbits))

    def go_down(self, seconds: float) -> None:
        self._order(partial(Router.go_down, until=time.monotonic() + seconds))

    def reset_connections(self) -> None:
        """Both ends of each open connection get a reset."""
        self._order(partial(Router.end_connections, state=State.RESET))

    def silence_connections(self) -> None:
        """The open connections carry nothing more, as when a NAT forgets them. New ones work."""
        self._order(partial(Router.end_connections, state=State.SILENT))

    def _order(self, order: Callable[[Router], None]) -> None:
        self._orders.send(order)
        if not self._orders.poll(10):
            raise TimeoutError("the link has stopped")
        self._orders.recv()

    def _carry(self) -> None:
        # The link's timing matters more than that of anything else on the machine.
        with suppress(PermissionError):
            os.nice(-15)
        router, orders = self._router, self._carriers_orders
        trace = self._trace.open("w", buffering=1)
        trace.write("time,bytes_down,queueing_delay\n")
        trace_at = 0.0
        while True:
            now = time.monotonic()
            wait = max(0.0, router.next_due(otherwise=now + TRACE_INTERVAL) - now)
            ready = select.select([self._tun, orders.fileno()], [], [], wait)[0]
            now = time.monotonic()
            if self._tun in ready:
                router.accept(os.read(self._tun, 2048), now)
            if orders.fileno() in ready:
                orders.recv()(router)
                orders.send(None)
            self._deliver(now)
            if now >= trace_at:
                trace_at = now + TRACE_INTERVAL
                delay = router.queueing_delay(now)
                trace.write(f"{time.time():.3f},{self.bytes_down},{delay:.3f}\n")

    def _deliver(self, now: float) -> None:
        for way, due, packet in self._router.due(now):
            os.write(self._tun, packet)
            if way == DOWN:
                self._bytes_down.value += len(packet)
                if now - due > LATE:
                    self._bytes_late.value += len(packet)
