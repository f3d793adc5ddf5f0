"""Real nodes, an origin, and the rendered chart."""

import subprocess
import threading
import time
import urllib.request
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[3]
BINARY = ROOT / "target/debug/cloudlet"
CHART = ROOT / "k8s/chart"


def run(*command, **options):
    words = [str(word) for word in command]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def render(*options):
    return [
        item
        for item in yaml.safe_load_all(run("helm", "template", "edge", CHART, *options))
        if item
    ]


def only(manifests, kind):
    [found] = [item for item in manifests if item["kind"] == kind]
    return found


def get(url, **headers):
    with urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=20) as reply:
        return reply.read()


def eventually(happened):
    """Waits for something that another process is about to do, and returns it."""
    until = time.monotonic() + 60
    while True:
        try:
            if result := happened():
                return result
        except OSError:
            pass
        assert time.monotonic() < until, "it did not happen in a minute"
        time.sleep(0.05)


def members(admin):
    metrics = get(f"http://{admin}/metrics").decode()
    return int(metrics.split("\ncloudlet_site_members ")[1].split()[0])


@dataclass
class Node:
    process: subprocess.Popen
    http: str
    grpc: str
    admin: str
    peer: str

    def members(self):
        return members(self.admin)


class Server(ThreadingHTTPServer):
    """Serves from a thread. `answer` gets a request and its body, and returns headers and a body."""

    request_queue_size = 128

    def __init__(self, host, answer, port=0):
        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_GET(self):
                headers, body = answer(
                    self, self.rfile.read(int(self.headers["content-length"] or 0))
                )
                self.send_response(200 if body is not None else 404)
                for name, value in (headers | {"content-length": len(body or b"")}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body or b"")

            do_POST = do_GET

            def log_message(self, *_):
                pass

        super().__init__((host, port), Handler)
        self.url = f"http://{host}:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.socket.close()


class Origin(Server):
    """Serves each path a thousand times over, and remembers the headers that it was sent."""

    def __init__(self, host):
        self.asked = []

        def answer(request, _):
            self.asked.append(request.headers)
            headers = {"cache-control": "max-age=600", "etag": '"1"', "cache-tag": "<u>tag</u>"}
            return headers, request.path.encode() * 1000

        super().__init__(host, answer)
