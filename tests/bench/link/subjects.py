"""What stands between the client and the link: nothing, a Cloudlet site, or nginx."""

import http.client
import json
import os
import secrets
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lab import Lab, conf, eventually
from origin import ADDRESS, Origin

DIRECT, CLOUDLET, NGINX, NGINX_SLICE = SUBJECTS = ("direct", "cloudlet", "nginx", "nginx-slice")


@dataclass(frozen=True)
class Node:
    """Where a client sends requests."""

    http: str
    # The certificate to trust, if it speaks TLS.
    certificate: Path | None = None
    grpc: str | None = None


def cloudlet_binary() -> Path:
    return Path(os.environ["BINARIES"]) / "cloudlet"


def direct(origin: Origin) -> Node:
    return Node(ADDRESS, origin.certificate)


def start(subject: str, lab: Lab, origin: Origin, count: int, flags: Sequence[str]) -> list[Node]:
    if subject == DIRECT:
        # As many clients as there would be nodes, each with connections of its own.
        return [direct(origin)] * count
    if subject == CLOUDLET:
        return _site(lab, origin, count, flags)
    ranges = conf("slice.conf" if subject == NGINX_SLICE else "whole.conf")
    return [_nginx(lab, origin, number, ranges) for number in range(count)]


def _address(node: int, door: int) -> str:
    """Fixed ports will do, since each trial has a network namespace of its own."""
    return f"127.0.0.1:{7000 + 10 * node + door}"


def _nginx(lab: Lab, origin: Origin, number: int, ranges: str) -> Node:
    listen = _address(number, 0)
    directives = conf(
        "cache.conf", listen=listen, origin=ADDRESS, certificate=origin.certificate, ranges=ranges
    )
    lab.nginx(f"nginx-{number}", listen, directives)
    return Node(listen)


def _site(lab: Lab, origin: Origin, count: int, flags: Sequence[str]) -> list[Node]:
    key = lab.scratch / "cluster.key"
    key.write_text(secrets.token_hex(32))
    nodes, admins = [], []
    for number in range(count):
        name = f"node-{number}"
        listen, grpc, peer, admin = (_address(number, door) for door in range(4))
        words = [f"--name={name}", f"--data-dir={lab.folder(name)}"]
        words += [f"--origin=https://{ADDRESS}", f"--origin-ca-file={origin.certificate}"]
        words += [f"--listen={listen}", f"--grpc-listen={grpc}", f"--admin-listen={admin}"]
        if count > 1:
            words += [f"--cluster-key-file={key}", f"--peer-listen={peer}"]
        if number > 0:
            words += [f"--join={_address(0, 2)}"]
        lab.serve(name, admin, cloudlet_binary(), "serve", *words, *flags)
        nodes.append(Node(listen, grpc=grpc))
        admins.append(admin)
    for admin in admins:
        eventually(partial(_has_members, admin, count), "the site to form")
    if count > 1:
        # A node lists a member a little before it has connected to it.
        time.sleep(1)
    return nodes


def _has_members(admin: str, count: int) -> bool:
    with closing(http.client.HTTPConnection(admin, timeout=10)) as connection:
        connection.request("GET", "/api/v1/status")
        return len(json.load(connection.getresponse())["members"]) == count
