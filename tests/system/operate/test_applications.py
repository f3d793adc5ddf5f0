"""Real applications behind a site of three, under the config files of docs/recipes.md."""

import hashlib
import json
import os
import re
import subprocess
import sys
import threading
import urllib.parse
import urllib.request
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from harness import eventually, free_address, get, run, skopeo_copy, write_image
from playwright.sync_api import sync_playwright


def serve_folder(path, sent):
    """Serves a new folder with dates alone for validators, and counts the bodies that it sends."""

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, code="-", size="-"):
            sent[self.path.rsplit("/", 1)[1]] += code == 200

    path.mkdir()
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


@pytest.fixture
def folder(tmp_path):
    sent = Counter()
    with serve_folder(tmp_path / "served", sent) as server:
        yield tmp_path / "served", f"http://127.0.0.1:{server.server_port}", sent
        server.shutdown()


@pytest.fixture
def django(spawn, tmp_path):
    """A new project's admin, with the users ann and bob."""
    run(sys.executable, "-m", "django", "startproject", "shop", tmp_path)
    manage = (sys.executable, tmp_path / "manage.py")
    run(*manage, "migrate")
    for user in ("ann", "bob"):
        command = ("createsuperuser", "--noinput", f"--username={user}", "--email=a@example.com")
        run(*manage, *command, env=os.environ | {"DJANGO_SUPERUSER_PASSWORD": f"{user}'s secret"})
    address = free_address()
    with open(tmp_path / "django.log", "w") as log:
        spawn(*manage, "runserver", "--noreload", address, stdout=log, stderr=log)
    eventually(lambda: get(f"http://{address}/admin/login/"))
    return f"http://{address}"


def test_django_admin_users_log_in_change_a_record_and_see_only_their_own(django, recipe):
    a, b, c = (f"http://{node.http}" for node in recipe("A web application with logins", django))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path="/usr/bin/chromium")
        asked = set()

        def log_in(user, at):
            page = browser.new_context().new_page()
            page.on("request", lambda request: asked.add(urllib.parse.urlsplit(request.url).netloc))
            page.goto(f"{at}/admin")
            page.fill("#id_username", user)
            page.fill("#id_password", f"{user}'s secret")
            page.click("[type=submit]")
            page.wait_for_url(f"{at}/admin/")
            return page

        ann = log_in("ann", a)
        ann.goto(f"{b}/admin/auth/user/1/change/")
        ann.fill("#id_last_name", "Changed-by-ann")
        ann.click("[name=_save]")
        ann.wait_for_selector(".messagelist .success")

        bob, stranger = log_in("bob", a), browser.new_context().new_page()
        for at in (a, b, c):
            for page, user in ((ann, "ann"), (bob, "bob")):
                page.goto(f"{at}/admin/")
                assert page.text_content("#user-tools strong") == user
                assert page.locator(".actionlist li").count() == (user == "ann")
                page.goto(f"{at}/admin/auth/user/")
                assert "Changed-by-ann" in page.content()
            stranger.goto(f"{at}/admin/auth/user/")
            assert stranger.url.startswith(f"{at}/admin/login/")
            assert "Changed-by-ann" not in stranger.content()

        style = bob.request.get(f"{a}/static/admin/css/base.css")
        assert style.headers["cloudlet-source"] in ("local", "peer")
        assert {f"http://{host}" for host in asked} == {a, b, c}


def test_skopeo_pushes_and_pulls_through_the_site_alone(registry, recipe, tmp_path):
    address = registry()
    nodes = recipe("A container registry", f"http://{address}")

    layers = []
    for version in ("1", "2"):
        layers.append(write_image(tmp_path / version, version.encode()))
        pushed = (f"oci:{tmp_path / version}", f"docker://{nodes[0].http}/app:latest")
        said = skopeo_copy(*pushed)
        assert f"PATCH http://{nodes[0].http}/" in said
        for number, node in enumerate(nodes):
            pulled = tmp_path / f"pulled-{version}-{number}"
            source = f"docker://{node.http}/app:latest"
            said += skopeo_copy(source, f"dir:{pulled}")
            assert (pulled / layers[-1].removeprefix("sha256:")).exists()
        assert not re.search(f"(GET|HEAD|POST|PUT|PATCH) http://{address}/", said)

    lines = map(json.loads, (tmp_path / "registry.log").read_text().splitlines())
    gets = [line for line in lines if line.get("http.request.method") == "GET"]
    sent = Counter(line.get("vars.digest") or line["http.request.uri"][-71:] for line in gets)
    assert [sent[layer] for layer in layers] == [1, 1]


def publish_deb(served, name):
    source = served.parent / name
    (source / "DEBIAN").mkdir(parents=True)
    control = f"Package: {name}\nVersion: 1+b~1\nArchitecture: all\nMaintainer: -\nDescription: -\n"
    (source / "DEBIAN/control").write_text(control)
    (source / "data").write_bytes(os.urandom(3_000_000))
    run("dpkg-deb", "-Znone", "--build", source, served)
    (served / "Packages").write_text(run("apt-ftparchive", "packages", ".", cwd=served))
    (served / "Release").unlink(missing_ok=True)
    (served / "Release").write_text(run("apt-ftparchive", "release", ".", cwd=served))
    # Dates have whole seconds, so each index is dated well after the last.
    for index in ("Packages", "Release"):
        os.utime(served / index, (10**9 + 100 * len(list(served.glob("*.deb"))),) * 2)


def download_deb(root, node, served, name):
    """As a machine whose files are under `root` does, after an update."""
    for part in ("var/lib/apt/lists/partial", "etc/apt/preferences.d", "var/lib/dpkg"):
        (root / part).mkdir(parents=True, exist_ok=True)
    (root / "var/lib/dpkg/status").touch()
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] http://{node.http} ./")
    (root / "apt.conf").write_text(f'Dir "{root}"; APT::Sandbox::User "root";')
    apt = partial(run, "apt-get", cwd=root, env=os.environ | {"APT_CONFIG": root / "apt.conf"})
    apt("update", "--error-on=any")
    apt("download", name)
    [package] = root.glob(f"{name}_*.deb")
    assert package.read_bytes() == (served / package.name).read_bytes()


def test_apt_gets_each_package_across_once_and_sees_a_new_index(folder, recipe, tmp_path):
    served, origin, sent = folder
    nodes = recipe("An apt repository", origin)
    for name in ("first", "second"):
        publish_deb(served, name)
        for number, node in enumerate(nodes):
            download_deb(tmp_path / f"machine-{number}", node, served, name)
    assert [count for name, count in sent.items() if name.endswith(".deb")] == [1, 1]


def test_apt_works_at_any_node_while_the_link_is_down(recipe, tmp_path):
    served = tmp_path / "served"
    web = serve_folder(served, Counter())
    nodes = recipe("An apt repository", f"http://127.0.0.1:{web.server_port}", "--serve-offline")
    publish_deb(served, "first")
    download_deb(tmp_path / "machine-0", nodes[0], served, "first")
    web.shutdown()
    web.server_close()
    for number, node in enumerate(nodes):
        download_deb(tmp_path / f"machine-{number}", node, served, "first")


def test_pip_gets_each_package_across_once_and_sees_a_new_version(folder, recipe, tmp_path):
    served, origin, sent = folder
    nodes = recipe("A Python index", origin)
    (served / "simple/hello").mkdir(parents=True)
    links = ""
    for version in (1, 2):
        name = f"hello-{version}-py3-none-any.whl"
        with zipfile.ZipFile(served / name, "w") as wheel:
            about = f"hello-{version}.dist-info"
            wheel.writestr("hello.py", f"VERSION = {version}")
            wheel.writestr(
                f"{about}/METADATA", f"Metadata-Version: 2.1\nName: hello\nVersion: {version}"
            )
            wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
            wheel.writestr(f"{about}/RECORD", "")
        digest = hashlib.sha256((served / name).read_bytes()).hexdigest()
        links += f'<a href="../../{name}#sha256={digest}">{name}</a>'
        (served / "simple/hello/index.html").write_text(f"<!DOCTYPE html>{links}")
        os.utime(served / "simple/hello/index.html", (10**9 + version,) * 2)
        for number, node in enumerate(nodes):
            target = tmp_path / f"machine-{version}-{number}"
            pip = (sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check")
            options = (
                "--no-cache-dir",
                f"--index-url=http://{node.http}/simple",
                f"--target={target}",
            )
            run(
                *pip, "install", *options, "hello", env=os.environ | {"PIP_CONFIG_FILE": os.devnull}
            )
            assert (target / "hello.py").read_text() == f"VERSION = {version}"
        assert sent[name] == 1


def test_no_post_is_lost_or_repeated_when_nginx_ends_its_http2_connections(nginx, site, tmp_path):
    run(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=origin"),
        *("-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"),
        *("-keyout", tmp_path / "origin.key", "-out", tmp_path / "origin.pem"),
        stderr=subprocess.DEVNULL,
    )
    directives = """
        access_log orders.log requests;
        ssl_certificate origin.pem;
        ssl_certificate_key origin.key;
        keepalive_requests 100;
        return 200 $request_uri;"""
    address = nginx(directives, listen="ssl http2")
    flags = (f"--origin=https://{address}", f"--origin-ca-file={tmp_path / 'origin.pem'}")
    [node] = site("a", *flags, has_own_origin=True)
    eventually(lambda: get(f"http://{node.http}/ready"))

    def post(path):
        with urllib.request.urlopen(f"http://{node.http}{path}", b"x" * 500, timeout=60) as reply:
            return reply.read().decode()

    paths = [f"/{number}" for number in range(6000)]
    with ThreadPoolExecutor(32) as clients:
        assert list(clients.map(post, paths)) == paths
    wanted = Counter(f"HTTP/2.0 {path}" for path in [*paths, "/ready"])
    eventually(lambda: Counter((tmp_path / "orders.log").read_text().splitlines()) == wanted)
