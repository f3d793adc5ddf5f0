import json
import os
import re
import subprocess
from contextlib import ExitStack

import pytest
from harness import BINARY, ROOT, Node, Origin, Relay, eventually, free_address, listens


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
    """Starts nodes with these names, and waits until they are one site.

    A second site needs a `folder` of its own, which also gives it another key.
    """

    def start(names, *flags, env=None, has_own_origin=False, folder=""):
        home = tmp_path / folder
        home.mkdir(exist_ok=True)
        (home / "key").write_text("k" * 32 + folder)
        nodes = []
        for index, name in enumerate(names):
            process = spawn(
                *(BINARY, "serve", "--json", "--log-level=warn", "--peer-timeout=10s", *flags),
                *(f"--name={name}", f"--data-dir={home / str(index)}"),
                *([] if has_own_origin else [f"--origin={origin.url}"]),
                *(f"--{kind}listen=127.0.0.1:0" for kind in ("", "grpc-", "peer-", "admin-")),
                *(f"--join={node.peer}" for node in nodes),
                f"--cluster-key-file={home / 'key'}",
                stdout=subprocess.PIPE,
                env=os.environ | (env or {}),
            )
            nodes.append(Node(process, **json.loads(process.stdout.readline())))
        eventually(lambda: all(node.members() == len(names) for node in nodes))
        return nodes

    return start


@pytest.fixture
def recipe(site, tmp_path):
    """Starts nodes with the recipe of this title, in front of `origin`.

    `hosts` has an address for each other host that the recipe names.
    """

    def start(title, origin, *flags, hosts=None, names="abc", folder=""):
        section = (ROOT / "docs/recipes.md").read_text().split(f"\n## {title}\n")[1]
        config = section.split("```toml\n")[1].split("```")[0]
        for host, address in (hosts or {}).items():
            config = config.replace(host, address)
        (tmp_path / "site.toml").write_text(re.sub(r"https?://\w+\.example\.com", origin, config))
        flags = (f"--config={tmp_path / 'site.toml'}", *flags)
        return site(names, *flags, has_own_origin=True, folder=folder)

    return start


@pytest.fixture
def relay():
    """Starts relays that end with the test."""
    with ExitStack() as started:
        yield lambda target: started.enter_context(Relay(target))


@pytest.fixture
def registry(spawn, tmp_path):
    """Starts docker-registry with these sections in its config, and returns its address."""

    def start(**sections):
        address = free_address()
        config = {
            "version": "0.1",
            "storage": {"filesystem": {"rootdirectory": str(tmp_path / "registry")}},
            "http": {"addr": address},
            "log": {"formatter": "json", "accesslog": {"disabled": True}},
        }
        (tmp_path / "registry.yml").write_text(json.dumps(config | sections))
        # Its S3 driver would take the machine's AWS settings, and panics at AWS_CA_BUNDLE.
        env = {"PATH": os.environ["PATH"]}
        with open(tmp_path / "registry.log", "w") as log:
            spawn("docker-registry", "serve", tmp_path / "registry.yml", stderr=log, env=env)
        eventually(lambda: listens(address))
        return address

    return start


@pytest.fixture
def nginx(spawn, tmp_path):
    """Starts nginx in `tmp_path` with these directives for its server, and returns its address."""

    def start(directives, listen=""):
        address = free_address()
        kinds = ("client_body", "proxy", "fastcgi", "scgi", "uwsgi")
        (tmp_path / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid nginx.pid; events {{}}
            http {{
                {"".join(f"{kind}_temp_path temp;" for kind in kinds)}
                log_format requests '$server_protocol $request_uri';
                access_log off;
                server {{ listen {address} {listen}; {directives} }}
            }}""")
        spawn("nginx", "-p", tmp_path, "-e", "nginx.log", "-c", "nginx.conf")
        eventually(lambda: listens(address))
        return address

    return start
