"""Drives a node with nothing but grpcio and the .proto files, which must be on the path.

Usage: proto_client.py NODE URL, for a URL that has a query, the body "ok\\n", and no copy yet.
"""

import hashlib
import sys
from urllib.parse import urlsplit

import grpc

cache, cache_grpc = grpc.protos_and_services("cloudlet/v1/cache.proto")
site, site_grpc = grpc.protos_and_services("cloudlet/v1/site.proto")
node, url = sys.argv[1:]
channel = grpc.insecure_channel(node, options=[("grpc.enable_http_proxy", 0)])
calls = cache_grpc.CacheServiceStub(channel)


def get():
    pieces = list(calls.Get(cache.GetRequest(url=url), timeout=20))
    return pieces[0].head.status, pieces[0].head.source, b"".join(p.data for p in pieces)


calls.Ping(cache.PingRequest(), timeout=20)
assert calls.ListCloudlets(cache.ListCloudletsRequest(), timeout=20).addresses == []
assert get() == (200, cache.SOURCE_ORIGIN, b"ok\n")
assert get() == (200, cache.SOURCE_LOCAL, b"ok\n")

requests = [cache.GetRequest(url=url), cache.GetRequest(url="http://unrouted.invalid/")]
events = calls.BatchGet(cache.BatchGetRequest(requests=requests), timeout=20)
ends = {event.index: event.end.code for event in events if event.HasField("end")}
assert ends == {0: 0, 1: grpc.StatusCode.FAILED_PRECONDITION.value[0]}, ends

reports = calls.WatchInvalidations(cache.WatchInvalidationsRequest(), timeout=20)
assert next(reports).reset
site_grpc.SiteServiceStub(channel).Purge(site.PurgeRequest(url=url), timeout=20)
parts = urlsplit(url)
short_form = f"{parts.hostname}{parts.path}?{parts.query}".encode()
assert next(reports).invalidations[0].url_hash == hashlib.sha256(short_form).digest()
reports.cancel()
assert get() == (200, cache.SOURCE_ORIGIN, b"ok\n")
print("ok: grpcio")
