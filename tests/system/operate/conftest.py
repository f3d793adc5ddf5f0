import json
import os
import subprocess

import pytest
from harness import BINARY, Node, Origin, eventually


@pytest.fixture
def spawn():
    """Starts processes that end with the test."""
    started = []

    def start(*command, **options):
        started.append(subprocess.Popen([str(word) for word in command], **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def origin():
    with Origin("127.0.0.1") as server:
        yield server


@pytest.fixture
def site(spawn, origin, tmp_path):
    """Starts nodes with these names, and waits until they are one site."""

    def start(names, *flags, env=None, has_own_origin=False):
        (tmp_path / "key").write_text("k" * 32)
        nodes = []
        for index, name in enumerate(names):
            process = spawn(
                *(BINARY, "serve", "--json", "--log-level=warn", "--peer-timeout=10s", *flags),
                *(f"--name={name}", f"--data-dir={tmp_path / str(index)}"),
                *([] if has_own_origin else [f"--origin={origin.url}"]),
                *(f"--{kind}listen=127.0.0.1:0" for kind in ("", "grpc-", "peer-", "admin-")),
                *(f"--join={node.peer}" for node in nodes),
                f"--cluster-key-file={tmp_path / 'key'}",
                stdout=subprocess.PIPE,
                env=os.environ | (env or {}),
            )
            nodes.append(Node(process, **json.loads(process.stdout.readline())))
        eventually(lambda: all(node.members() == len(names) for node in nodes))
        return nodes

    return start
