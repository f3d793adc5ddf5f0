"""The bottleneck: a drop-tail queue, a rate and a delay in each direction, and its faults."""

import random
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import packets

UP, DOWN = 0, 1


@dataclass(frozen=True)
class Shape:
    mbits: float = 10
    # In seconds, as is the router's buffer.
    round_trip: float = 0.1
    queue: float = 1.0
    # The share of packets lost at random, in each direction.
    loss: float = 0.0

    @property
    def bytes_per_second(self) -> float:
        return self.mbits * 125_000

    def __str__(self) -> str:
        text = f"{self.mbits:g} Mbit/s, {self.round_trip * 1000:g} ms, {self.queue:g} s of queue"
        return text + (f", {self.loss * 100:g}% loss" if self.loss else "")


class State(Enum):
    OPEN = auto()
    RESET = auto()
    SILENT = auto()


@dataclass
class Connection:
    state: State = State.OPEN
    # The latest packet with an acknowledgement, by direction.
    latest: dict[int, bytes] = field(default_factory=dict)


class Router:
    """Does no I/O: it is given packets and the time, and says which packets are due."""

    def __init__(self, shape: Shape, server_port: int, seed: int) -> None:
        self._shape = shape
        self._server_port = server_port
        self._dice = random.Random(seed)
        self._flying: tuple[deque[tuple[float, bytes]], ...] = (deque(), deque())
        self._free_at = [0.0, 0.0]
        self._down_until = 0.0
        # By the client's port.
        self._connections: dict[int, Connection] = {}
        # Resets come from the router itself, and so skip the queue.
        self._resets: list[bytes] = []

    def accept(self, packet: bytes, now: float) -> None:
        if not packets.is_tcp(packet):
            return
        source, destination = packets.ports(packet)
        way, port = (DOWN, destination) if source == self._server_port else (UP, source)
        flags = packets.flags(packet)
        if flags & (packets.SYN | packets.ACK) == packets.SYN or port not in self._connections:
            self._connections[port] = Connection()
        connection = self._connections[port]
        if flags & packets.ACK and not flags & packets.RST:
            connection.latest[way] = packet
            if connection.state is State.RESET:
                self._resets.append(packets.reset_for(packet))
        if connection.state is not State.OPEN or now < self._down_until:
            return
        if self._free_at[way] - now >= self._shape.queue or self._dice.random() < self._shape.loss:
            return
        sent = max(self._free_at[way], now) + len(packet) / self._shape.bytes_per_second
        self._free_at[way] = sent
        self._flying[way].append((sent + self._shape.round_trip / 2, packets.turned_round(packet)))

    def next_due(self, otherwise: float) -> float:
        return min((way[0][0] for way in self._flying if way), default=otherwise)

    def due(self, now: float) -> Iterator[tuple[int, float, bytes]]:
        """Each packet to deliver, after its direction and the time at which it was due."""
        while self._resets:
            yield UP, now, self._resets.pop()
        for way, flying in enumerate(self._flying):
            while flying and flying[0][0] <= now:
                yield way, *flying.popleft()

    def queueing_delay(self, now: float) -> float:
        return max(0.0, self._free_at[DOWN] - now)

    def set_rate(self, mbits: float) -> None:
        self._shape = replace(self._shape, mbits=mbits)

    def go_down(self, until: float) -> None:
        """Loses all that is queued or in flight, and all that is sent until then."""
        self._down_until = until
        self._free_at = [0.0, 0.0]
        for flying in self._flying:
            flying.clear()

    def end_connections(self, state: State) -> None:
        for connection in self._connections.values():
            if connection.state is State.OPEN:
                connection.state = state
                if state is State.RESET:
                    self._resets += map(packets.reset_for, connection.latest.values())
