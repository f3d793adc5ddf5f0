"""Runs the chart's pods with podman, and does for them what a kubelet and the cluster's DNS would."""

import base64
import itertools
import re
import shutil
import signal
import subprocess
from pathlib import Path

from harness import BINARY, ROOT, eventually, get, only, run

GATEWAY = "10.8.0.1"
DOMAIN = "default.svc.cluster.local"
# Low enough for a machine that may not raise its own.
LIMITS = ["--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096"]


class Cluster:
    def __init__(self, folder, spawn):
        self.folder = folder
        self.spawn = spawn
        self.pods = {}
        self.ready = set()
        self.hosts = itertools.count(2)
        self.podman = [
            "podman",
            f"--root={folder}/images",
            f"--runroot={folder}/run",
            "--runtime=runc",
            "--storage-driver=vfs",
            "--cgroup-manager=cgroupfs",
            "--events-backend=none",
            "--log-level=error",
        ]
        ip("link add pods type bridge", f"address add {GATEWAY}/24 dev pods", "link set pods up")
        (folder / "hosts").touch()
        self.dns = spawn(
            "dnsmasq",
            "--keep-in-foreground",
            "--conf-file=/dev/null",
            "--pid-file=",
            "--user=root",
            "--no-resolv",
            "--no-hosts",
            f"--addn-hosts={folder}/hosts",
            "--local=/#/",
            f"--listen-address={GATEWAY}",
            "--bind-interfaces",
        )

    def build(self, image):
        """No image can be assumed, so the builder is this machine's busybox and C library."""
        builder = self.folder / "builder"
        context = self.folder / "context"
        for path in ["/bin/busybox", *re.findall(r"/\S+", run("ldd", BINARY))]:
            Path(f"{builder}{path}").parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, f"{builder}{path}")
        run("chroot", builder, "/bin/busybox", "--install", "-s", "/bin")
        run("tar", "-cf", f"{builder}.tar", "-C", builder, ".")
        run(*self.podman, "import", "--quiet", f"{builder}.tar", "builder")
        context.mkdir()
        run("strip", BINARY, "-o", context / "cloudlet")
        options = [
            "--build-arg=BUILDER=builder",
            "--build-arg=BINARY=cloudlet",
            "--pull-never",
            "--network=host",
            *LIMITS,
        ]
        run(
            *self.podman,
            "build",
            *options,
            f"--file={ROOT}/k8s/Containerfile",
            f"--tag={image}",
            context,
        )

    def apply(self, manifests):
        self.set = only(manifests, "StatefulSet")
        self.services = [item for item in manifests if item["kind"] == "Service"]
        self.spec = self.set["spec"]["template"]["spec"]
        [self.container] = self.spec["containers"]
        self.names = [
            f"{self.set['metadata']['name']}-{n}" for n in range(self.set["spec"]["replicas"])
        ]
        secret = only(manifests, "Secret")
        config = only(manifests, "ConfigMap")
        for volume in self.spec["volumes"]:
            if "secret" in volume:
                assert volume["secret"]["secretName"] == secret["metadata"]["name"]
                files = {
                    name: base64.b64decode(text).decode() for name, text in secret["data"].items()
                }
            else:
                assert volume["configMap"]["name"] == config["metadata"]["name"]
                files = config["data"]
            for name, text in files.items():
                path = self.volume(volume["name"]) / name
                path.write_text(text)
                path.chmod(volume.get("secret", {}).get("defaultMode", 0o644))

    def volume(self, name):
        path = self.folder / "volumes" / name
        path.mkdir(parents=True, exist_ok=True)
        shutil.chown(path, group=self.spec["securityContext"]["fsGroup"])
        path.chmod(0o2775)
        return path

    def start(self, name):
        """Each time at a new address, with the volume that it had."""
        host = next(self.hosts)
        address = f"10.8.0.{host}"
        sandbox = self.spawn("unshare", "--net", "sleep", 600)
        network = Path(f"/proc/{sandbox.pid}/ns/net")
        eventually(lambda: network.readlink() != Path("/proc/self/ns/net").readlink())
        ip(
            f"link add pod{host} type veth peer name eth0 netns {sandbox.pid}",
            f"link set pod{host} master pods up",
        )
        ip(
            "link set lo up",
            f"address add {address}/24 dev eth0",
            "link set eth0 up",
            within=network,
        )

        fields = {"metadata.name": name, "status.podIP": address}
        env = {
            item["name"]: item.get("value") or fields[item["valueFrom"]["fieldRef"]["fieldPath"]]
            for item in self.container["env"]
        }
        args = [
            re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], arg)
            for arg in self.container["args"]
        ]
        pod = self.spec["securityContext"]
        own = self.container["securityContext"]
        assert (
            own["readOnlyRootFilesystem"]
            and not own["allowPrivilegeEscalation"]
            and pod["runAsUser"]
        )
        resolver = self.folder / "resolv.conf"
        resolver.write_text(f"nameserver {GATEWAY}\nsearch {DOMAIN}\noptions ndots:5\n")
        options = [
            *(
                "--read-only",
                "--read-only-tmpfs=false",
                "--security-opt=no-new-privileges",
                f"--memory={self.container['resources']['limits']['memory'].removesuffix('i')}",
                *LIMITS,
            ),
            *(f"--cap-drop={capability}" for capability in own["capabilities"]["drop"]),
            *(f"--env={key}={value}" for key, value in env.items()),
            *(
                f"--user={pod['runAsUser']}:{pod['runAsGroup']}",
                f"--network=ns:{network}",
                f"--volume={resolver}:/etc/resolv.conf:ro",
            ),
        ]
        for mount in self.container["volumeMounts"]:
            source, mode = (
                (mount["name"], "ro")
                if mount.get("readOnly")
                else (f"{mount['name']}-{name}", "rw")
            )
            options.append(f"--volume={self.volume(source)}:{mount['mountPath']}:{mode}")
        run(
            *self.podman,
            "run",
            "--detach",
            "--pull=never",
            f"--name={name}",
            *options,
            self.container["image"],
            *args,
        )
        self.pods[name] = (address, sandbox)
        self.publish()

    def await_ready(self, name):
        probe = self.container["readinessProbe"]["httpGet"]
        eventually(lambda: get(f"http://{self.address(name, probe['port'])}{probe['path']}"))
        self.ready.add(name)
        self.publish()

    def delete(self, name):
        """Returns the container's exit status. Its address then drops every packet."""
        self.ready.discard(name)
        self.publish()
        run(*self.podman, "stop", f"--time={self.spec['terminationGracePeriodSeconds']}", name)
        status = int(run(*self.podman, "inspect", "--format={{.State.ExitCode}}", name))
        run(*self.podman, "rm", name)
        self.pods.pop(name)[1].kill()
        self.publish()
        return status

    def address(self, name, port):
        [number] = [
            item["containerPort"] for item in self.container["ports"] if item["name"] == port
        ]
        return f"{self.pods[name][0]}:{number}"

    def publish(self):
        lines = [
            f"{address} {service['metadata']['name']}.{DOMAIN}\n"
            for service in self.services
            for name, (address, _) in self.pods.items()
            if name in self.ready or service["spec"].get("publishNotReadyAddresses")
        ]
        (self.folder / "hosts").write_text("".join(lines))
        self.dns.send_signal(signal.SIGHUP)

    def close(self):
        for name in self.pods:
            print(run(*self.podman, "logs", "--tail=20", name))
        run(*self.podman, "rm", "--all", "--force", "--time=0")
        self.dns.kill()
        # When a container ends, its monitor runs `podman container cleanup`, which `rm` does not wait for.
        # That would make the folder anew while it is being removed.
        eventually(lambda: not is_named_by_a_process(self.folder))
        ip("link delete pods")


def is_named_by_a_process(path):
    search = subprocess.run(["pgrep", "--full", str(path)], check=False, stdout=subprocess.PIPE)
    return bool(search.stdout)


def ip(*commands, within="/proc/self/ns/net"):
    run("nsenter", f"--net={within}", "ip", "-batch", "-", input="\n".join(commands))
