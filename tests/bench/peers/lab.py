"""Servers on loopback that end with a `with` block, and the tools that load them."""

import getpass
import http.client
import json
import os
import re
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from itertools import cycle
from pathlib import Path
from string import Template

HOME = Path(os.environ["PEERS_HOME"])
ON_SERVER_CORE = ("taskset", "-c", 0)
ON_CLIENT_CORE = ("taskset", "-c", 1)
# Below those that the system hands out to clients.
PORTS = cycle(range(18500, 19500))


def require(holds, otherwise):
    if not holds:
        raise SystemExit(f"error: {otherwise}")


def run(*command, check=True):
    words = [str(word) for word in command]
    return subprocess.run(words, check=check, stdout=subprocess.PIPE, text=True).stdout


def new_address(host="127.0.0.1"):
    return f"{host}:{next(PORTS)}"


def conf(name, /, **values):
    return Template((Path(__file__).parent / "conf" / name).read_text()).substitute(values)


def eventually(happened, what):
    until = time.monotonic() + 60
    while time.monotonic() < until:
        with suppress(OSError):
            if happened():
                return
        time.sleep(0.05)
    require(False, f"timed out waiting for {what}")


def listens(address):
    host, port = address.split(":")
    socket.create_connection((host, port)).close()
    return True


def get_all(address, paths, **headers):
    """The status and the body of each, one at a time. A reply that breaks off has neither."""
    connection = http.client.HTTPConnection(address, timeout=30)
    for path in paths:
        connection.request("GET", path, headers=headers)
        try:
            reply = connection.getresponse()
            yield reply.status, reply.read()
        except (http.client.IncompleteRead, http.client.RemoteDisconnected):
            connection.close()
            yield None, None
    connection.close()


class Lab(ExitStack):
    def folder(self):
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="peers-")))

    def start(self, address, *command):
        with suppress(OSError):
            require(not listens(address), f"{address} is taken")
        log = self.folder() / "log"
        with log.open("w") as out:
            process = subprocess.Popen([str(word) for word in command], stdout=out, stderr=out)
        self.callback(process.wait)
        self.callback(process.terminate)
        eventually(lambda: process.poll() is not None or listens(address), command)
        require(process.poll() is None, f"{command} has ended: {log.read_text()}")
        return process

    def nginx(self, address, directives, folder=None, master="off", launcher=()):
        folder = folder or self.folder()
        text = conf("nginx.conf", http=directives, master=master, user=getpass.getuser())
        (folder / "nginx.conf").write_text(text)
        files = ("-p", folder, "-e", "log", "-c", "nginx.conf")
        return self.start(address, *launcher, "nginx", *files)


class Node:
    """A Cloudlet node. All that one lab starts with a `key` file may form a site."""

    def __init__(self, lab, origin, *flags, key=None, join=(), launcher=()):
        self.http, self.grpc, self.peer, self.admin = (new_address() for _ in range(4))
        flags += ("--name", f"node-{len(join)}", "--data-dir", lab.folder(), "--log-level", "error")
        flags += ("--origin", f"http://{origin}", "--listen", self.http)
        flags += ("--grpc-listen", self.grpc, "--admin-listen", self.admin)
        if key:
            flags += ("--cluster-key-file", key, "--peer-listen", self.peer)
            flags += tuple(f"--join={node.peer}" for node in join)
        self.process = lab.start(self.admin, *launcher, "cloudlet", "serve", *flags)
        for node in (*join, self):
            node.await_members(len(join) + 1)

    def status(self):
        [(_, body)] = get_all(self.admin, ["/api/v1/status"])
        return json.loads(body)

    def await_members(self, count):
        eventually(lambda: len(self.status()["members"]) == count, "the site to form")


def new_key(lab):
    key = lab.folder() / "key"
    key.write_text(run("cloudlet", "keygen"))
    return key


def bench(*flags, launcher=()):
    report = json.loads(run(*launcher, "cloudlet", "bench", "--json", *flags, check=False))
    require(not report["failed"], f"{report['failed']} failed: {report['first_failure']}")
    return report


def wrk(*flags):
    """The number of replies, and the whole report."""
    report = run(*ON_CLIENT_CORE, "wrk", "--threads", 1, *flags)
    require("Non-2xx" not in report and "Socket errors" not in report, report)
    return int(re.search(r"(\d+) requests in", report)[1]), report
