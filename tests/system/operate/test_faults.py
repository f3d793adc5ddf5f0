"""Faults that take root to make: disks that are full or read-only, partitions, and names that move."""

import json
import socket
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from harness import BINARY, Node, Origin, Server, eventually, get, run


@pytest.fixture
def serve(spawn, tmp_path):
    """Starts a node, perhaps through another command."""
    (tmp_path / "key").write_text("k" * 32)

    def start(name, *flags, host="127.0.0.1", through=()):
        process = spawn(
            *(*through, BINARY, "serve", "--json", "--log-level=warn", f"--name={name}", *flags),
            *(f"--{kind}listen={host}:0" for kind in ("", "grpc-", "peer-", "admin-")),
            *(f"--{secret}-file={tmp_path / 'key'}" for secret in ("cluster-key", "admin-token")),
            f"--data-dir={tmp_path / name / 'data'}",
            stdout=subprocess.PIPE,
        )
        return Node(process, **json.loads(process.stdout.readline()))

    return start


@pytest.fixture
def disk(tmp_path):
    """A file system of 8 MiB, for the node that is named `b`."""
    (tmp_path / "b").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", tmp_path / "b")
    yield tmp_path / "b"
    run("umount", "--lazy", tmp_path / "b")


def admin(node, path, body=None):
    headers = {"authorization": "Bearer " + "k" * 32}
    request = urllib.request.Request(f"http://{node.admin}/api/v1/{path}", body, headers)
    with urllib.request.urlopen(request, timeout=20) as reply:
        return json.load(reply)


def source(node, path):
    """Of a reply from an `Origin`, whose body is checked."""
    with urllib.request.urlopen(f"http://{node.http}{path}", timeout=20) as reply:
        assert reply.read() == path.encode() * 1000
        return reply.headers["cloudlet-source"]


def with_files(**in_etc):
    """A command that runs another with these files in place of the machine's."""
    mounts = (
        f"mount --bind {path} /etc/{name.replace('_', '.')}; " for name, path in in_etc.items()
    )
    return "unshare", "--mount", "sh", "-ec", "".join(mounts) + 'exec "$@"', "sh"


def stop(node):
    node.process.kill()
    node.process.wait()


def fill(disk):
    with pytest.raises(OSError, match="No space"):
        (disk / "filler").write_bytes(bytes(9 << 20))


@pytest.mark.parametrize("fault", ["full", "read-only"])
@pytest.mark.parametrize("is_new", [False, True])
def test_a_node_starts_on_a_failed_disk_and_says_so(serve, origin, disk, fault, is_new, tmp_path):
    a = serve("a", f"--origin={origin.url}")
    state = tmp_path / "memory"
    state.write_bytes(b"state" * 100_000)
    run(BINARY, "vm", "push", "guest", state, "--cloudlet", a.grpc)
    flags = f"--origin={origin.url}", f"--join={a.peer}", "--peer-timeout=10s"
    if not is_new:
        b = serve("b", *flags)
        source(b, "/before")
        stop(b)
        # So that the node gains no room by deleting a file.
        run("cp", "--recursive", "--link", disk / "data", disk / "links")
    fill(disk) if fault == "full" else run("mount", "-o", "remount,ro", disk)

    source(a, "/shared")
    b = serve("b", *flags)
    eventually(lambda: a.members() == b.members() == 2)
    assert [source(b, "/shared"), source(b, "/shared")] == ["peer", "local"]
    assert "disk" in eventually(lambda: admin(b, "status")["disk_problem"])
    run(BINARY, "vm", "pull", "guest", "-o", tmp_path / "pulled", "--cloudlet", b.grpc)
    assert (tmp_path / "pulled").read_bytes() == state.read_bytes()
    # It heeds a purge, but cannot promise to after a restart.
    assert admin(a, "purge", b'{"url": "/shared"}') == {"confirmed": ["a"], "unreachable": ["b"]}
    assert source(b, "/shared") == "origin"


def test_a_disk_that_fills_up_is_used_again_once_it_has_room(serve, origin, disk):
    node = serve("b", f"--origin={origin.url}")
    fill(disk)
    paths = [f"/{number}" + "x" * 1500 for number in range(3)]
    assert [source(node, path) for path in paths * 2] == ["origin"] * 3 + ["local"] * 3
    assert admin(node, "status")["disk_problem"]

    (disk / "filler").unlink()
    source(node, "/later")
    eventually(lambda: not admin(node, "status")["disk_problem"])
    eventually(lambda: b"\ncloudlet_store_uncommitted 0" in get(f"http://{node.admin}/metrics"))
    stop(node)
    node = serve("b", f"--origin={origin.url}")
    assert source(node, "/later") == "local" and source(node, paths[0])


@pytest.fixture
def bridge(spawn):
    """Two network namespaces, 10.9.0.2 and .3, on a bridge that has 10.9.0.1."""
    run("ip", "link", "add", "site", "up", "type", "bridge")
    run("ip", "address", "add", "10.9.0.1/24", "dev", "site")
    entrances = []
    for number in (2, 3):
        holder = spawn(
            "unshare", "--net", "sh", "-c", "echo; exec sleep 600", stdout=subprocess.PIPE
        )
        holder.stdout.readline()
        run(
            "ip",
            "link",
            "add",
            f"port{number}",
            "up",
            "master",
            "site",
            "type",
            "veth",
            "peer",
            "name",
            "eth0",
            "netns",
            holder.pid,
        )
        entrances.append(("nsenter", "--net", f"--target={holder.pid}"))
        run(
            *entrances[-1],
            "sh",
            "-c",
            f"ip address add 10.9.0.{number}/24 dev eth0; ip link set eth0 up; ip link set lo up",
        )
    yield entrances
    run("ip", "link", "delete", "site")


def test_both_sides_of_a_partition_serve_and_a_purge_crosses_once_it_heals(serve, bridge):
    def set_isolated(state):
        for port in ("port2", "port3"):
            run("bridge", "link", "set", "dev", port, "isolated", state)

    with Origin("10.9.0.1") as origin:
        a = serve("a", f"--origin={origin.url}", host="10.9.0.2", through=bridge[0])
        b = serve(
            "b", f"--origin={origin.url}", f"--join={a.peer}", host="10.9.0.3", through=bridge[1]
        )
        eventually(lambda: a.members() == b.members() == 2)
        for node in (a, b):
            source(node, "/menu")

        set_isolated("on")
        assert {
            source(node, f"/{node.http}/{number}") for node in (a, b) for number in range(8)
        } == {"origin"}
        assert admin(a, "purge", b'{"url": "/menu"}') == {"confirmed": ["a"], "unreachable": ["b"]}
        eventually(lambda: all(len(admin(node, "status")["members"]) == 1 for node in (a, b)))
        assert source(b, "/menu") == "local"

        set_isolated("off")
        eventually(lambda: source(b, "/menu") == "origin")
        eventually(lambda: a.members() == b.members() == 2)


def test_fetches_go_on_while_the_origins_name_fails_and_then_follow_it(serve, tmp_path):
    def named(name):
        # Only a new connection needs the name, and only a lasting one could miss a move.
        def answer(request, _):
            headers = {"cache-control": "no-store"}
            return headers | ({"connection": "close"} if request.path == "/close" else {}), name

        return answer

    with ExitStack() as stack:
        old = stack.enter_context(Server("127.0.0.2", named(b"old")))
        stack.enter_context(Server("127.0.0.3", named(b"new"), old.server_port))
        hosts = tmp_path / "hosts"
        hosts.write_text("127.0.0.2 origin.test\n")
        node = serve(
            "a", f"--origin=http://origin.test:{old.server_port}", through=with_files(hosts=hosts)
        )
        assert get(f"http://{node.http}/close") == b"old"

        hosts.write_text("")
        assert [get(f"http://{node.http}/{path}") for path in ("close", "close", "keep")] == [
            b"old"
        ] * 3
        hosts.write_text("127.0.0.3 origin.test\n")
        eventually(lambda: get(f"http://{node.http}/keep") == b"new")


def test_an_address_that_a_name_no_longer_has_is_left_though_another_stays(serve, tmp_path):
    with ExitStack() as stack:
        old = stack.enter_context(Server("127.0.0.2", lambda *_: ({}, b"old")))
        stack.enter_context(Server("127.0.0.3", lambda *_: ({}, b"new"), old.server_port))
        hosts = tmp_path / "hosts"
        hosts.write_text("127.0.0.2 origin.test\n127.0.0.3 origin.test\n")
        origin = f"--origin=http://origin.test:{old.server_port}"
        node = serve("a", origin, through=with_files(hosts=hosts))
        first = get(f"http://{node.http}/")
        hosts.write_text(f"127.0.0.{3 if first == b'old' else 2} origin.test\n")
        eventually(lambda: get(f"http://{node.http}/") != first)


def test_a_silent_name_server_holds_up_no_disk_write_hit_or_purge(serve, origin, tmp_path):
    (tmp_path / "resolv").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
    routes = "".join(
        f'[[route]]\nprefix = "/far{number}"\norigin = "http://far{number}.test"\n'
        for number in range(20)
    )
    (tmp_path / "config").write_text(routes)
    flags = (
        f"--origin={origin.url}",
        f"--config={tmp_path / 'config'}",
        "--memory=0",
        "--join=peers.test:1",
    )
    with socket.socket(type=socket.SOCK_DGRAM) as name_server, ThreadPoolExecutor(40) as pool:
        name_server.bind(("127.0.0.1", 53))
        name_server.settimeout(20)
        node = serve("a", *flags, through=with_files(resolv_conf=tmp_path / "resolv"))
        misses = [pool.submit(get, f"http://{node.http}/far{n % 20}/{n}") for n in range(40)]
        # Each name is asked for once by each family of addresses, and the answers never come.
        asked = [name_server.recv(512)[12:] for _ in range(2 * 21)]
        assert len(set(asked)) == len(asked)

        assert source(node, "/a") == "origin"
        eventually(lambda: source(node, "/a") == "local")
        assert admin(node, "purge", b'{"url": "/a"}')["confirmed"] == ["a"]
        assert source(node, "/a") == "origin"
        assert {miss.exception().code for miss in misses} == {504}
