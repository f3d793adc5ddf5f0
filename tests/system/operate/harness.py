"""Real nodes, an origin, a relay that counts, container images, and the rendered chart."""

import gzip
import hashlib
import io
import json
import socket
import subprocess
import tarfile
import threading
import time
import urllib.request
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import ThreadingTCPServer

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


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def listens(address):
    host, port = address.split(":")
    with socket.create_connection((host, port)):
        return True


def write_image(path, seed):
    """An OCI image with one layer of 5 MB. Returns the layer's digest."""
    (path / "blobs/sha256").mkdir(parents=True)

    def blob(kind, data):
        digest = hashlib.sha256(data).hexdigest()
        (path / "blobs/sha256" / digest).write_bytes(data)
        kind = f"application/vnd.oci.image.{kind}"
        return {"mediaType": kind, "digest": f"sha256:{digest}", "size": len(data)}

    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        file = tarfile.TarInfo("data")
        file.size = 5_000_000
        tar.addfile(file, io.BytesIO(hashlib.shake_128(seed).digest(file.size)))
    layer = blob("layer.v1.tar+gzip", gzip.compress(archive.getvalue(), 1))
    contents = [f"sha256:{hashlib.sha256(archive.getvalue()).hexdigest()}"]
    config = {"architecture": "amd64", "os": "linux"}
    config["rootfs"] = {"type": "layers", "diff_ids": contents}
    config = blob("config.v1+json", json.dumps(config).encode())
    manifest = {"schemaVersion": 2, "config": config, "layers": [layer]}
    manifest = blob("manifest.v1+json", json.dumps(manifest).encode())
    (path / "index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": [manifest]}))
    (path / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    return layer["digest"]


def skopeo_copy(*words):
    """Returns the log, which names each request."""
    command = ("skopeo", "--insecure-policy", "--debug", "copy")
    command += ("--src-tls-verify=false", "--dest-tls-verify=false")
    return run(*command, *words, stderr=subprocess.STDOUT)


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


class Relay(ThreadingTCPServer):
    """Carries connections to the server at `target`, and counts the bytes that it sends back."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.url = f"http://{self.address}"
        self._target = tuple(target.split(":"))
        self._count = 0
        self._lock = threading.Lock()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.socket.close()

    def take_count(self):
        """The bytes since the last call, headers included."""
        with self._lock:
            count, self._count = self._count, 0
        return count

    def finish_request(self, client, _):
        with suppress(OSError), socket.create_connection(self._target) as server:
            up = threading.Thread(target=self._carry, args=(client, server, False), daemon=True)
            up.start()
            self._carry(server, client, True)
            up.join()

    def _carry(self, source, sink, is_counted):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while piece := source.recv(65_536):
                # First, so that whoever has a reply finds it counted.
                with self._lock:
                    self._count += len(piece) * is_counted
                sink.sendall(piece)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
