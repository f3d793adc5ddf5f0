"""The Helm chart, the plain manifests and the systemd unit."""

import base64
import json
import subprocess

import pytest
import yaml
from harness import BINARY, CHART, ROOT, Server, only, render, run

ORIGIN = "--set=origin=https://api.example.com"
EVERYTHING = {
    "routes": [{"prefix": "/a", "origin": "https://a.example.com", "strip-prefix": True}],
    "settings": {"refresh-requests": 1000000, "rebate-ratio": 0.5, "consistency": "http"},
    "memory": "2Gi",
    "persistence": {"enabled": False},
    "existingSecret": "ours",
    "tlsSecret": "tls",
    "ipv6": True,
    "env": [{"name": "OTEL_SERVICE_NAME", "value": "edge"}],
    "image": {"tag": 7, "pullSecrets": [{"name": "pull"}]},
    "networkPolicy": {"enabled": True, "clients": [{"namespaceSelector": {}}]},
    "monitoring": {"serviceMonitor": True, "prometheusRule": True, "grafanaDashboard": True},
    "nodeSelector": {"edge": "yes"},
    "tolerations": [{"operator": "Exists"}],
    "priorityClassName": "high",
}


@pytest.mark.parametrize("values", [{"origin": "https://api.example.com"}, EVERYTHING])
def test_it_is_valid_for_helm_kubernetes_and_the_node(values, tmp_path):
    (tmp_path / "values").write_text(yaml.dump(values))
    run("helm", "lint", "--strict", CHART, "--values", tmp_path / "values")
    manifests = render("--values", tmp_path / "values")

    # The validator has no schemas for the Prometheus Operator's kinds.
    built_in = [item for item in manifests if "coreos" not in item["apiVersion"]]
    (tmp_path / "all.yaml").write_text(yaml.dump_all(built_in))
    assert run("kubernetes-validate", "--strict", tmp_path / "all.yaml").count(" passed ") == len(
        built_in
    )
    [config] = [
        item["data"]["cloudlet.toml"]
        for item in manifests
        if "cloudlet.toml" in item.get("data", {})
    ]
    (tmp_path / "config").write_text(config)
    run(BINARY, "check-config", "--config", tmp_path / "config")

    [container] = only(manifests, "StatefulSet")["spec"]["template"]["spec"]["containers"]
    assert container["resources"]["limits"]["memory"] == (
        "2432Mi" if "memory" in values else "640Mi"
    )


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ([], "--set origin="),
        (["--set=origin=example.com"], "origin"),
        ([ORIGIN, "--set=replica=2"], "replica"),
        ([ORIGIN, "--set=settings.memory=1Gi"], "memory"),
    ],
)
def test_a_wrong_value_is_refused_by_name(options, named):
    result = subprocess.run(
        ["helm", "template", CHART, *options], check=False, capture_output=True, text=True
    )
    assert result.returncode != 0 and named in result.stderr


def test_settings_may_have_underscores_lists_and_files_of_their_own(tmp_path):
    objects = render(
        ORIGIN,
        "--set=settings.shutdown_delay=9s,settings.child={http://child.example.com}",
        '--set-json=volumes=[{"name":"ca","configMap":{"name":"ca"}}]',
        '--set-json=volumeMounts=[{"name":"ca","mountPath":"/ca"}]',
    )
    (tmp_path / "config").write_text(only(objects, "ConfigMap")["data"]["cloudlet.toml"])
    run(BINARY, "check-config", "--config", tmp_path / "config")
    pod = only(objects, "StatefulSet")["spec"]["template"]["spec"]
    assert pod["volumes"][0]["name"] == pod["containers"][0]["volumeMounts"][-1]["name"] == "ca"


def test_generated_secrets_are_random_and_survive_an_upgrade(tmp_path):
    first, second = (only(render(ORIGIN), "Secret") for _ in range(2))
    assert len({*first["data"].values(), *second["data"].values()}) == 4
    assert len(base64.b64decode(first["data"]["cluster-key"])) >= 32

    # As much of an API server as Helm needs to look a Secret up.
    kinds = {
        "v1": ["Secret", "ConfigMap", "Service"],
        "apps/v1": ["StatefulSet"],
        "policy/v1": ["PodDisruptionBudget"],
    }
    groups = [
        {"name": name, "versions": [{"groupVersion": f"{name}/v1", "version": "v1"}]}
        for name in ("apps", "policy")
    ]
    api = {
        "/version": {"major": "1", "minor": "34", "gitVersion": "v1.34.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {"kind": "APIGroupList", "groups": groups},
        "/api/v1/namespaces/default/secrets/edge-cloudlet": first,
    }

    for version, names in kinds.items():
        resources = [
            {"name": f"{name.lower()}s", "kind": name, "namespaced": True, "verbs": ["get"]}
            for name in names
        ]
        api[f"/apis/{version}" if "/" in version else "/api/v1"] = {
            "groupVersion": version,
            "resources": resources,
        }

    def answer(request, _):
        found = api.get(request.path.split("?")[0])
        return {"content-type": "application/json"}, found and json.dumps(found).encode()

    with Server("127.0.0.1", answer) as server:
        upgraded = render(
            ORIGIN,
            "--dry-run=server",
            "--is-upgrade",
            "--disable-openapi-validation",
            f"--kube-apiserver={server.url}",
        )
    assert only(upgraded, "Secret")["data"] == first["data"]


def test_the_plain_manifests_are_the_charts():
    assert run(ROOT / "k8s/generate") == (ROOT / "k8s/manifests/cloudlet.yaml").read_text()
    run(BINARY, "check-config", "--config", ROOT / "k8s/manifests/cloudlet.toml")
    version = run(BINARY, "--version").split()[1]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version
    assert f"newTag: {version}}}" in (ROOT / "k8s/manifests/kustomization.yaml").read_text()


def test_the_archive_has_a_binary_completions_and_a_unit_that_systemd_accepts(tmp_path):
    run(
        "tar",
        "-xzf",
        run(ROOT / "packaging/archive", tmp_path, BINARY).strip(),
        "--strip-components=1",
        cwd=tmp_path,
    )
    assert run(tmp_path / "bin/cloudlet", "--version").startswith("cloudlet ")
    complete = "source share/bash-completion/completions/cloudlet; COMP_WORDS=(cloudlet exp) COMP_CWORD=1; _cloudlet cloudlet exp cloudlet; echo $COMPREPLY"
    assert run("bash", "-c", complete, cwd=tmp_path) == "explain\n"

    unit = tmp_path / "lib/systemd/system/cloudlet.service"
    unit.write_text(unit.read_text().replace("/usr/local", str(tmp_path)))
    assert run("systemd-analyze", "verify", unit, stderr=subprocess.STDOUT) == ""
