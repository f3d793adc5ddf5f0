"""Each cache as a site of four nodes with `capacity` bytes apiece, its own overheads included.

Each function starts one, and returns the addresses for clients.
"""

import os
import signal
import threading
from contextlib import suppress
from statistics import mean

from lab import HOME, Node, conf, get_all, new_address, new_key, require

NODES = 4
RAM_TIER = 64 * 1024
PACER_TICK_MS = 40


def cloudlet(lab, origin, capacity, _seconds, objective="time"):
    """On disk, as nginx is. Its RAM tier comes out of the same budget."""
    flags = ("--memory", RAM_TIER, "--disk", capacity - RAM_TIER, "--objective", objective)
    key = new_key(lab)
    nodes = []
    for _ in range(NODES):
        nodes.append(Node(lab, origin, *flags, key=key, join=nodes))
    return [node.http for node in nodes]


def nginx_alone(lab, origin, capacity, seconds):
    """One cache with all of the site's space."""
    address = new_address()
    watch_space(lab, [nginx_cache(lab, address, origin, NODES * capacity, seconds)], capacity)
    return [address]


def nginx_cluster(lab, origin, capacity, seconds):
    fronts, caches = ([new_address() for _ in range(NODES)] for _ in range(2))
    servers = "".join(f"server {cache}; " for cache in caches)
    hashing = [conf("nginx-hash.conf", listen=front, servers=servers) for front in fronts]
    nodes = zip(caches, hashing, strict=True)
    folders = [nginx_cache(lab, at, origin, capacity, seconds, more) for at, more in nodes]
    watch_space(lab, folders, capacity)
    return fronts


def nginx_cache(lab, address, origin, capacity, seconds, more=""):
    folder = lab.folder()
    pacer = new_address()
    more += conf("nginx-cache.conf", listen=address, origin=origin, capacity=capacity)
    more += conf("nginx-pacer.conf", listen=pacer, tick=PACER_TICK_MS)
    process = lab.nginx(address, more, folder, master="on")
    ticks = int((seconds + 30) * 1000 / PACER_TICK_MS)
    replies = get_all(pacer, (f"/pacer/{tick}" for tick in range(ticks)))
    require(all(status == 200 for status, _ in replies), "cannot fill nginx's pacer")
    # A new cache manager starts work at once.
    process.send_signal(signal.SIGHUP)
    return folder / "cache"


def watch_space(lab, folders, capacity):
    """nginx alone can exceed its size for a while, so its files are measured during the run."""
    done = threading.Event()
    samples = [0]

    def sizes(folder):
        for entry in os.scandir(folder):
            with suppress(FileNotFoundError):
                yield from sizes(entry) if entry.is_dir() else [entry.stat().st_blocks * 512]

    def sample():
        while not done.wait(3):
            samples.append(sum(sum(sizes(folder)) for folder in folders) / (NODES * capacity))

    def check():
        done.set()
        watcher.join()
        share = mean(samples[1:] or samples)
        require(share < 1.25, f"nginx has had {share:.0%} of its space on average")

    watcher = threading.Thread(target=sample)
    watcher.start()
    lab.callback(check)


def varnish(lab, origin, capacity, _seconds):
    nodes = {f"node{number}": new_address() for number in range(NODES)}
    site = {
        "backends": "".join(
            f'backend {name} {{ .host = "{at}"; }}\n' for name, at in nodes.items()
        ),
        "members": "".join(f"site.add_backend({name}); " for name in nodes),
    }
    [vmods] = HOME.glob("usr/lib/*/varnish/vmods")
    for name, address in nodes.items():
        vcl = lab.folder() / "site.vcl"
        vcl.write_text(conf("varnish.vcl", origin=origin, me=name, largest=capacity // 4, **site))
        flags = ("-F", "-j", "none", "-T", "none", "-n", vcl.parent / "work", "-f", vcl)
        flags += ("-a", address, "-s", f"malloc,{capacity}", "-p", f"vmod_path={vmods}")
        lab.start(
            address, "varnishd", *flags, "-p", "nuke_limit=10000", "-p", "syslog_cli_traffic=off"
        )
    return list(nodes.values())


def squid(lab, origin, capacity, _seconds, policy="lru", largest=512 * 1024):
    # Squid ignores ICP from its own address.
    addresses = [new_address(f"127.0.0.{11 + number}") for number in range(NODES)]
    nodes = [address.split(":") for address in addresses]
    sibling = "cache_peer {0} sibling {1} {1} proxy-only no-digest\n".format
    common = dict(zip(("origin", "origin_port"), origin.split(":"), strict=True))
    common.update(capacity=capacity, policy=policy, largest=min(largest, capacity), home=HOME)
    for host, port in nodes:
        siblings = "".join(sibling(*node) for node in nodes if node[0] != host)
        file = lab.folder() / "squid.conf"
        me = {"name": f"squid{port}", "host": host, "port": port}
        file.write_text(conf("squid.conf", siblings=siblings, **me, **common))
        lab.start(f"{host}:{port}", "squid", "-N", "-n", me["name"], "-f", file)
    return addresses


def groupcache(lab, origin, capacity, _seconds):
    addresses = [new_address() for _ in range(NODES)]
    peers = ",".join(f"http://{address}" for address in addresses)
    for address in addresses:
        flags = ("-listen", address, "-peers", peers, "-origin", f"http://{origin}")
        lab.start(address, "groupcache", *flags, "-capacity", capacity)
    return addresses
