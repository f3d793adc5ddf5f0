"""Servers that need a login, behind a site of three, under the config files of docs/recipes.md."""

import base64
import http.client
import os
import subprocess
import urllib.parse
from contextlib import closing
from functools import partial

import bcrypt
import boto3
import pytest
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import ClientError
from harness import ROOT, eventually, free_address, get, skopeo_copy, write_image
from minio import MinioAdmin
from minio.credentials import StaticProvider

USERS = ("ann", "bob", "cat")
BUCKET = "files"
MIB = 1 << 20


def secret(user):
    return f"secret-of-{user}"


def ask(url, **headers):
    """The status, headers and body of the reply, even if it is a redirect or a refusal."""
    parts = urllib.parse.urlsplit(url)
    with closing(http.client.HTTPConnection(parts.netloc, timeout=20)) as connection:
        connection.request("GET", url.split(parts.netloc, 1)[1], headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.headers, reply.read()


def assert_once(body, crossed):
    assert len(body) <= crossed <= 1.05 * len(body)


def s3_client(address, user, password=None, signature="s3v4"):
    return boto3.client(
        "s3",
        endpoint_url=f"http://{address}",
        region_name="us-east-1",
        aws_access_key_id=user,
        aws_secret_access_key=password or secret(user),
        config=Config(
            signature_version=signature,
            s3={"addressing_style": "path"},
            retries={"total_max_attempts": 1},
        ),
    )


class Minio:
    """A running server, with one bucket."""

    def __init__(self, address):
        self.address = address
        self.root = s3_client(address, "root")
        self.root.create_bucket(Bucket=BUCKET)
        credentials = StaticProvider("root", secret("root"))
        self.admin = MinioAdmin(endpoint=address, credentials=credentials, secure=False)

    def add_reader(self, user):
        self.admin.user_add(user, secret(user))
        self.admin.policy_set("readonly", user=user)

    def put(self, key, size):
        body = os.urandom(size)
        self.root.put_object(Bucket=BUCKET, Key=key, Body=body)
        return body


@pytest.fixture
def minio(spawn, tmp_path):
    address = free_address()
    settings = {"MINIO_ROOT_USER": "root", "MINIO_ROOT_PASSWORD": secret("root")}
    settings |= {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off"}
    with open(tmp_path / "minio.log", "w") as log:
        spawn(
            *(ROOT / "target/tools/minio/bin/minio", "server", tmp_path / "minio"),
            *(f"--address={address}", f"--certs-dir={tmp_path / 'certs'}"),
            env=os.environ | settings,
            stdout=log,
            stderr=log,
        )
    eventually(lambda: get(f"http://{address}/minio/health/cluster") == b"")
    return Minio(address)


def write_htpasswd(path, users):
    hashes = {user: bcrypt.hashpw(secret(user).encode(), bcrypt.gensalt(4)) for user in users}
    path.write_text("".join(f"{user}:{hashed.decode()}\n" for user, hashed in hashes.items()))
    # The registry reads the file again when its date changes.
    os.utime(path, (10**9 - len(users),) * 2)


def basic(login):
    return {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}


@pytest.mark.parametrize("storage", ["filesystem", "s3"])
def test_a_private_layer_crosses_once_for_those_whom_the_registry_lets_in(
    storage, registry, relay, recipe, request, tmp_path
):
    write_htpasswd(tmp_path / "htpasswd", USERS)
    ann, bob, cat = logins = [f"{user}:{secret(user)}" for user in USERS]
    sections = {"auth": {"htpasswd": {"realm": "private", "path": str(tmp_path / "htpasswd")}}}
    links, hosts = [], {}
    if storage == "s3":
        store = relay(request.getfixturevalue("minio").address)
        driver = {"regionendpoint": store.url, "region": "us-east-1", "bucket": BUCKET}
        sections["storage"] = {"s3": driver | {"accesskey": "root", "secretkey": secret("root")}}
        links, hosts = [store], {"store.example.com": store.address}
    address = registry(**sections)
    links.append(relay(address))
    nodes = recipe("A private container registry", links[-1].url, hosts=hosts)

    digest = write_image(tmp_path / "image", b"private")
    name, blob = digest.removeprefix("sha256:"), f"/v2/app/blobs/{digest}"
    layer = (tmp_path / "image/blobs/sha256" / name).read_bytes()
    skopeo_copy(f"--dest-creds={ann}", f"oci:{tmp_path / 'image'}", f"docker://{nodes[0].http}/app")

    def take_count():
        return sum(link.take_count() for link in links)

    def pull(node, login):
        folder = tmp_path / "pulled"
        who = f"--src-creds={login}" if login else "--src-no-creds"
        skopeo_copy(who, f"docker://{node.http}/app", f"dir:{folder}")
        return (folder / name).read_bytes()

    def await_a_new_signature():
        """Signatures are dated in whole seconds."""

        def location():
            return ask(f"http://{address}{blob}", **basic(ann))[1]["location"]

        last = location()
        assert last.startswith(store.url) and "X-Amz-Signature=" in last
        eventually(lambda: location() != last)

    crossed = 0
    for node, login in zip(nodes, logins, strict=True):
        if storage == "s3":
            await_a_new_signature()
        # The registry reaches its store by the same relay, also for the push and for that wait.
        take_count()
        assert pull(node, login) == layer
        crossed += take_count()
    assert_once(layer, crossed)

    write_htpasswd(tmp_path / "htpasswd", ("ann", "cat"))
    for node in nodes:
        for login in (bob, "ann:a-wrong-secret", None):
            with pytest.raises(subprocess.CalledProcessError) as failure:
                pull(node, login)
            assert "authentication required" in failure.value.output.splitlines()[-1]
            for part in ({}, {"Range": "bytes=0-99"}):
                status, headers, body = ask(f"http://{node.http}{blob}", **basic(login), **part)
                assert (status, headers["www-authenticate"]) == (401, 'Basic realm="private"')
                assert b'"UNAUTHORIZED"' in body
        status, _, body = ask(f"http://{node.http}{blob}", **basic(cat))
        assert (status, body) == (200, layer)
    # The refusals have not cost the site its copy.
    assert take_count() < 0.05 * len(layer)


@pytest.fixture
def link(minio, relay):
    """The way to a bucket that each of the users may read."""
    for user in USERS:
        minio.add_reader(user)
    return relay(minio.address)


def read(client, key, **options):
    return client.get_object(Bucket=BUCKET, Key=key, **options)["Body"].read()


def presign(client, key, seconds=600):
    return client.generate_presigned_url("get_object", {"Bucket": BUCKET, "Key": key}, seconds)


def refusal(url):
    """The code of the error that MinIO has written."""
    status, headers, body = ask(url)
    assert status == 403 and headers["x-amz-request-id"]
    return body.decode().split("<Code>")[1].split("</Code>")[0]


def test_an_s3_object_crosses_once_however_its_readers_sign(minio, link, recipe, subtests):
    nodes = recipe("An S3 bucket", link.url)
    readers = list(zip((node.http for node in nodes), USERS, strict=True))
    clients = [s3_client(*reader) for reader in readers]

    with subtests.test("signed requests, also after a change"):
        for _ in range(2):
            body = minio.put("a folder/signed+é", 2 * MIB)
            link.take_count()
            for client in clients:
                assert read(client, "a folder/signed+é") == body
            assert_once(body, link.take_count())

    for signature, parameter in (("s3v4", "X-Amz-Signature="), ("s3", "AWSAccessKeyId=")):
        with subtests.test("presigned URLs", signature=signature):
            body = minio.put(signature, 2 * MIB)
            link.take_count()
            for reader in readers:
                url = presign(s3_client(*reader, signature=signature), signature)
                assert parameter in url
                assert get(url) == body
            assert_once(body, link.take_count())

    with subtests.test("ranges of a stored object"):
        body = minio.put("stored", 2 * MIB)
        link.take_count()
        assert read(clients[0], "stored") == body
        for client in clients:
            assert read(client, "stored", Range="bytes=1000-999999") == body[1000:1_000_000]
            assert read(client, "stored", Range="bytes=-500000") == body[-500_000:]
        assert_once(body, link.take_count())

    with subtests.test("ranges of a new object"):
        body = minio.put("new", 2 * MIB)
        link.take_count()
        for client in clients:
            assert read(client, "new", Range="bytes=1000000-") == body[1_000_000:]
            assert read(client, "new", Range="bytes=0-999999") == body[:1_000_000]
        assert_once(body, link.take_count())


def test_a_large_s3_object_crosses_once_in_parts(minio, link, recipe, tmp_path):
    nodes = recipe("An S3 bucket", link.url)
    # boto3 asks for parts of 8 MiB, all at once.
    body = os.urandom(20 * MIB)
    (tmp_path / "large").write_bytes(body)
    s3_client(nodes[0].http, "root").upload_file(tmp_path / "large", BUCKET, "large")
    link.take_count()
    for node, user in zip(nodes, USERS, strict=True):
        s3_client(node.http, user).download_file(BUCKET, "large", tmp_path / user)
        assert (tmp_path / user).read_bytes() == body
    assert_once(body, link.take_count())


def test_minio_itself_refuses_those_who_may_not_have_a_stored_object(minio, link, recipe):
    nodes = recipe("An S3 bucket", link.url)
    body = minio.put("report", 2 * MIB)
    for node in nodes:
        assert read(s3_client(node.http, "bob"), "report") == body
        assert get(presign(s3_client(node.http, "bob"), "report")) == body
    minio.admin.user_remove("bob")
    expired = [presign(s3_client(node.http, "ann"), "report", seconds=1) for node in nodes]
    clock = presign(s3_client(minio.address, "ann"), "report", seconds=1)
    eventually(lambda: ask(clock)[0] == 403)

    for node, late in zip(nodes, expired, strict=True):
        as_user = partial(s3_client, node.http)
        for client, code in (
            (as_user("bob"), "InvalidAccessKeyId"),
            (as_user("ann", "a-wrong-secret"), "SignatureDoesNotMatch"),
            (as_user("stranger", signature=UNSIGNED), "AccessDenied"),
        ):
            for part in ({}, {"Range": "bytes=0-99"}):
                with pytest.raises(ClientError, match=code):
                    read(client, "report", **part)
            assert refusal(presign(client, "report")) == code
        assert refusal(late) == "AccessDenied"
        assert read(as_user("cat"), "report") == body
    assert_once(body, link.take_count())


def test_urls_presigned_for_the_buckets_own_host_need_no_preserved_host(minio, link, recipe):
    nodes = recipe("An S3 bucket", link.url, "--preserve-host=false")
    body = minio.put("report", 2 * MIB)

    def url(node, user):
        return presign(s3_client(link.address, user), "report").replace(link.address, node.http)

    for node, user in zip(nodes, USERS, strict=True):
        assert get(url(node, user)) == body
    minio.admin.user_remove("bob")
    for node in nodes:
        assert refusal(url(node, "bob")) == "InvalidAccessKeyId"
        assert refusal(presign(s3_client(node.http, "ann"), "report")) == "SignatureDoesNotMatch"
    assert_once(body, link.take_count())
