"""What one request costs. Servers have one thread on core 0, and the load comes from core 1."""

import os
import re
import struct
from pathlib import Path

from figures import Figure, paired
from lab import (
    ON_CLIENT_CORE,
    ON_SERVER_CORE,
    Lab,
    Node,
    bench,
    conf,
    get_all,
    new_address,
    new_key,
    require,
    run,
    wrk,
)

SIZES = {"small": 1024, "large": 100 * 1024}
SECONDS = 3
IN_FLIGHT = 64
CLIENTS = 512


class Rig(Lab):
    """A lab with an origin, which has objects of each size under /small/N and /large/N."""

    def __enter__(self):
        super().__enter__()
        self.origin = new_address()
        self.files = self.folder()
        for name, size in SIZES.items():
            (self.files / name).write_bytes(os.urandom(size))
        directives = conf("nginx-origin.conf", listen=self.origin)
        self.nginx(self.origin, directives, self.files, launcher=ON_CLIENT_CORE)
        return self

    def node(self, *flags):
        node = Node(self, self.origin, "--threads", 1, *flags, launcher=ON_SERVER_CORE)
        return node.process, node

    def pair(self, *flags):
        """The process and the address of a node, and of nginx."""
        ours, node = self.node(*flags)
        address = new_address()
        directives = conf("nginx-cache.conf", listen=address, origin=self.origin, capacity="10g")
        # It saves nginx a packet here. In the replays it would hold some replies back for 40 ms.
        directives += "tcp_nopush on;"
        return [
            (ours, node.http),
            (self.nginx(address, directives, launcher=ON_SERVER_CORE), address),
        ]

    def fill(self, address, size, count=1):
        body = (self.files / size).read_bytes()
        replies = get_all(address, (f"/{size}/{number}" for number in range(count)))
        require(all(reply == (200, body) for reply in replies), f"a wrong reply from {address}")

    def cpu(self, process, load):
        """Microseconds of user and system time for each reply that `load` counts. All must be hits."""

        def counts():
            stat = Path(f"/proc/{process.pid}/stat").read_text().split()
            return int(stat[13]) + int(stat[14]), (self.files / "requests").stat().st_size

        ticks, fetches = counts()
        replies = load()
        ticks_now, fetches_now = counts()
        require(fetches_now == fetches, f"{fetches_now - fetches} of {replies} were misses")
        return (ticks_now - ticks) / os.sysconf("SC_CLK_TCK") * 1e6 / replies

    def http_cpu(self, process, address, size, count=1):
        """The same for requests at random among so many objects."""
        flags = ("-c", IN_FLIGHT, "-d", SECONDS, f"http://{address}/{size}/0")
        if count > 1:
            flags += ("-s", Path(__file__).with_name("spread.lua"), "--", size, count)
        return self.cpu(process, lambda: wrk(*flags)[0])


def http(options):
    with Rig() as rig:
        servers = rig.pair()
        for size, bar in [("small", 0.7), ("large", 0.8)]:
            for _, address in servers:
                rig.fill(address, size)
            what = f"CPU per HTTP hit, {SIZES[size] // 1024} KiB"
            cases = [(*server, size) for server in servers]
            yield paired(what, "µs", "nginx", bar, rig.http_cpu, cases, options)


def disk(options):
    with Rig() as rig:
        cases = [(*server, "large", 500) for server in rig.pair("--memory", "1MiB")]
        for _, address, size, count in cases:
            rig.fill(address, size, count)
        yield paired("CPU per disk hit, 100 KiB", "µs", "nginx", 1.5, rig.http_cpu, cases, options)


def many(options):
    with Rig() as rig:
        cases = []
        for count in (1_000_000, 100_000):
            process, node = rig.node("--memory", "4GiB", "--disk", 0)
            while (stored := node.status()["objects"]) < count:
                script = ("-s", Path(__file__).with_name("spread.lua"), "--", "small", count)
                first = max(0, stored - IN_FLIGHT)
                wrk("-c", IN_FLIGHT, "-d", SECONDS, f"http://{node.http}", *script, first)
            cases.append((process, node.http, "small", count))
        what = "CPU per hit among 1,000,000 objects"
        yield paired(what, "µs", "100,000 objects", 1.2, rig.http_cpu, cases, options)


def grpc(options):
    def cpu(process, address, message, size):
        def load():
            flags = ("-c", 8, "-m", IN_FLIGHT // 8, "-D", SECONDS, "-d", message)
            flags += ("-H", "content-type: application/grpc", "-H", "te: trailers")
            url = f"http://{address}/cloudlet.v1.CacheService/Get"
            report = run(*ON_CLIENT_CORE, "h2load", *flags, url)
            found = (re.search(p, report)[1] for p in (r"(\d+) succeeded", r"\((\d+)\) data"))
            replies, data = map(int, found)
            require(data >= replies * size > 0, report)
            return replies

        return rig.cpu(process, load)

    with Rig() as rig:
        process, node = rig.node()
        for name, bar in [("small", 1.2), ("large", 0.8)]:
            rig.fill(node.http, name)
            url = f"http://{rig.origin}/{name}/0".encode()
            message = rig.folder() / "message"
            message.write_bytes(struct.pack(">BIBB", 0, 2 + len(url), 0x0A, len(url)) + url)
            size = SIZES[name]
            address = new_address()
            bare = rig.start(address, *ON_SERVER_CORE, "bare-tonic", address, size)
            cases = [(process, node.grpc, message, size), (bare, address, message, size)]
            what = f"CPU per gRPC hit, {size // 1024} KiB"
            yield paired(what, "µs", "bare tonic", bar, cpu, cases, options)


def tail(options):
    """Clients pause at random between requests, for so long that together they make the rate."""

    def p99(_process, address):
        flags = ("-c", CLIENTS, "-d", SECONDS, "--latency", f"http://{address}/small/0")
        script = ("-s", Path(__file__).with_name("pause.lua"), "--", 1000 * CLIENTS / rate)
        replies, report = wrk(*flags, *script)
        require(abs(replies / SECONDS / rate - 1) < 0.15, f"the load is not {rate}: {report}")
        return percentile(report, 99) / 1000

    with Rig() as rig:
        servers = rig.pair()
        for _, address in servers:
            rig.fill(address, "small")
        peak, _ = wrk("-c", IN_FLIGHT, "-d", SECONDS, f"http://{servers[1][1]}/small/0")
        rate = peak // SECONDS // 2
        print(f"Half of nginx's peak is {rate} a second.\n")
        yield paired("p99 at half of nginx's peak", "ms", "nginx", 1.0, p99, servers, options)


def percentile(report, percent):
    """In microseconds, from a report of wrk's."""
    value, unit = re.search(rf" {percent}%\s+([\d.]+)(us|ms)", report).groups()
    return float(value) * (1000 if unit == "ms" else 1)


def uncacheable(options):
    def micros(address):
        _, report = wrk("-c", 1, "-d", 1, "--latency", f"http://{address}/private/")
        return percentile(report, 50)

    def added(_process, address):
        return micros(address) - micros(rig.origin)

    with Rig() as rig:
        what = "Time added to an uncacheable request"
        yield paired(what, "µs", "nginx", 1.0, added, rig.pair(), options)


def peer(options):
    """A node that has just joined is asked twice for each object of another."""

    def passes():
        with Rig() as rig:
            key = new_key(rig)
            trace = rig.folder() / "trace.csv"
            trace.write_text("key,size\n" + "".join(f"{number},1024\n" for number in range(500)))
            holder = Node(rig, rig.origin, key=key)
            rig.fill(holder.http, "small", 500)
            asker = Node(rig, rig.origin, key=key, join=[holder])
            flags = ("--http", asker.http, "--url", f"http://{rig.origin}/small/{{key}}")
            for source in ("peer_hit", "local_hit"):
                report = bench(*flags, "--trace", trace, "--rate", 200)
                require(report[source] > 0.99, f"{source} is {report[source]}")
                yield report["p50_ms"]

    pairs = [list(passes()) for _ in range(options.rounds or 5)]
    above = [remote - local for remote, local in pairs]
    yield Figure("A peer hit, above a local hit", "ms", "the bar", above, [0.3] * len(above), 1.0)
