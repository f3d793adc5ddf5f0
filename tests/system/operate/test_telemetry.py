"""Prometheus, the alert rules, the Grafana dashboard's queries, and OTLP."""

import base64
import gzip
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

import grpc
import pytest
import yaml
from google.protobuf.json_format import MessageToDict
from harness import BINARY, CHART, Server, eventually, get, run
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

ALERTS = CHART / "files/alerts.yaml"


def test_prometheus_scrapes_a_site_and_every_panel_and_alert_has_data(site, spawn, tmp_path):
    run("promtool", "check", "rules", ALERTS)
    a, b = site(["a", "b"])
    run("promtool", "check", "metrics", input=get(f"http://{a.admin}/metrics").decode())
    rules = yaml.safe_load(ALERTS.read_text())
    for rule in rules["groups"][0]["rules"]:
        del rule["for"]
    (tmp_path / "rules").write_text(yaml.dump(rules))
    job = {"job_name": "edge", "static_configs": [{"targets": [a.admin, b.admin]}]}
    every = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    (tmp_path / "config").write_text(
        yaml.dump({"global": every, "scrape_configs": [job], "rule_files": ["rules"]})
    )
    spawn(
        "prometheus",
        "--config.file=config",
        "--web.listen-address=127.0.0.1:9090",
        "--storage.tsdb.path=tsdb",
        "--log.level=error",
        cwd=tmp_path,
    )

    def query(text):
        get(f"http://{a.http}/menu")
        return json.loads(get(f"http://127.0.0.1:9090/api/v1/query?{urlencode({'query': text})}"))[
            "data"
        ]["result"]

    eventually(lambda: len(query("up == 1")) == 2)
    variables = {"job": "edge", "namespace": ".*", "__rate_interval": "1m", "__range": "1h"}
    for panel in json.loads((CHART / "files/grafana.json").read_text())["panels"]:
        for target in panel["targets"]:
            text = re.sub(r"\$(\w+)", lambda name: variables[name[1]], target["expr"])
            eventually(lambda text=text: any(row["value"][1] != "NaN" for row in query(text)))
    for series in set(re.findall(r"cloudlet_\w+(?:\{.*?\})?", ALERTS.read_text())):
        assert query(series), series

    def firing():
        return {row["metric"]["alertname"] for row in query("ALERTS")}

    (tmp_path / "state").write_text("memory")
    run(BINARY, "vm", "push", "app", tmp_path / "state", f"--cloudlet={a.grpc}")
    assert "CloudletMemberMissing" not in firing()
    b.process.kill()
    (tmp_path / "key").write_text("too short")
    expected = ["NodeDown", "ConfigNotInForce", "MemberMissing", "StatesShortOfCopies"]
    eventually(lambda: {f"Cloudlet{name}" for name in expected} <= firing())


@pytest.fixture(params=["http/protobuf", "http/json", "grpc"])
def collector(request):
    """The variables that lead to an OTLP receiver, and what it has received, in OTLP's JSON form."""
    received = []

    def receive(path, body):
        if request.param == "http/json":
            received.append(json.loads(body))
        else:
            kind = ExportTraceServiceRequest if "trace" in path else ExportMetricsServiceRequest
            received.append(MessageToDict(kind.FromString(body)))
        return b""

    def over_http(call, body):
        assert call.headers["x-team"] == "edge"
        return {}, receive(call.path, gzip.decompress(body))

    class OverGrpc(grpc.GenericRpcHandler):
        def service(self, call):
            return grpc.unary_unary_rpc_method_handler(lambda body, _: receive(call.method, body))

    server = grpc.server(ThreadPoolExecutor(2), [OverGrpc()])
    grpc_url = f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    with Server("127.0.0.1", over_http) as http:
        settings = {
            "ENDPOINT": grpc_url if request.param == "grpc" else http.url,
            "PROTOCOL": request.param,
            "HEADERS": "x-team=edge",
            "COMPRESSION": "gzip",
        }
        yield {f"OTEL_EXPORTER_OTLP_{name}": value for name, value in settings.items()}, received
    server.stop(None)


def as_hex(identifier):
    return identifier if len(identifier) in (16, 32) else base64.b64decode(identifier).hex()


def test_one_trace_runs_from_the_sdk_through_two_nodes_to_the_origin(site, origin, collector):
    env, received = collector
    nodes = site(["a", "b"], env=env)
    url = f"{origin.url}/menu?token=sesame"
    home = json.loads(run(BINARY, "explain", url, "--json", "--cloudlet", nodes[0].grpc))["home"]
    other, asked = ("b", nodes[1]) if home == "a" else ("a", nodes[0])
    run(BINARY, "get", url, "-H", "cookie: sesame", "--cloudlet", asked.grpc, env=os.environ | env)
    for node in nodes:
        node.process.terminate()
        assert node.process.wait(30) == 0

    spans = {}
    for batch in (batch for export in received for batch in export.get("resourceSpans", [])):
        resource = {
            item["key"]: item["value"].get("stringValue")
            for item in batch["resource"]["attributes"]
        }
        assert resource["service.name"] == "cloudlet"
        for span in batch["scopeSpans"][0]["spans"]:
            spans[as_hex(span["spanId"])] = span | {"on": resource["service.instance.id"]}
    _, trace, parent, _ = origin.asked[0]["traceparent"].split("-")
    chain = []
    while parent:
        span = spans[parent]
        assert as_hex(span["traceId"]) == trace
        chain.insert(0, (span["on"], span["name"]))
        parent = as_hex(span.get("parentSpanId", ""))
    assert chain == [
        ("get", "GET"),
        (other, "GET"),
        (other, "ask peer"),
        (home, "answer peer"),
        (home, "origin"),
    ]
    assert "cloudlet.request.duration" in json.dumps(received)
    assert "sesame" not in json.dumps(received)
