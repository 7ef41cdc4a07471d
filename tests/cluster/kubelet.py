"""Does a kubelet's part for the pods that the controllers create."""

import contextlib
import http.client
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

from harness import model_path, wait_until
from pods import expand

SUBNET = "10.77.0"


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


def make_network():
    """Prepares this process's own network and mount namespaces for pods."""
    # crun cannot use a mix of cgroup versions, so it is shown none.
    for folder in ["/run", "/sys/fs/cgroup"]:
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", folder], check=True)
    ip("link", "set", "lo", "up")
    ip("link", "add", "pods", "type", "bridge")
    ip("address", "add", f"{SUBNET}.1/24", "dev", "pods")
    ip("link", "set", "pods", "up")


class Kubelet:
    """Reports pods ready and gone at once, and runs nothing."""

    def __init__(self, namespace):
        self.namespace = namespace
        # By UID, what has been started and not yet deleted.
        self.running = {}

    def start(self, pod):
        return pod

    def is_ready(self, started):
        return True

    def has_stopped(self, started):
        return True

    def sync(self):
        call = self.namespace.call
        for pod in call("GET", "pods")["items"]:
            name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
            if "deletionTimestamp" in pod["metadata"]:
                if uid not in self.running or self.has_stopped(self.running[uid]):
                    self.running.pop(uid, None)
                    call("DELETE", f"pods/{name}?gracePeriodSeconds=0")
                continue
            if uid not in self.running:
                binding = {"metadata": {"name": name}, "target": {"name": "machine"}}
                call("POST", f"pods/{name}/binding", binding)
                self.running[uid] = self.start(pod)
            ready = {"type": "Ready", "status": str(self.is_ready(self.running[uid]))}
            status = {"phase": "Running", "conditions": [ready]}
            call("PATCH", f"pods/{name}/status", {"status": status})

    def wait_for_rollout(self):
        def is_done():
            time.sleep(0.3)
            self.sync()
            return self.namespace.is_rolled_out()

        wait_until(is_done, "every workload has rolled out", timeout=240)


class ContainerKubelet(Kubelet):
    """Runs each pod's container with crun, in a network namespace of its own."""

    def __init__(self, namespace, folder):
        super().__init__(namespace)
        self.folder = folder
        self._addresses = {}
        (folder / "psa-model").mkdir()
        shutil.copyfile(model_path(), folder / "psa-model" / "model.gguf")

    def address_of(self, owner):
        """A pod's successor keeps its address, so that a Service is a line of /etc/hosts."""
        if owner not in self._addresses:
            host = len(self._addresses) + 2
            self._addresses[owner] = f"{SUBNET}.{host}"
            ip("netns", "add", owner)
            ip("link", "add", f"pod{host}", "type", "veth", "peer", "eth0", "netns", owner)
            ip("link", "set", f"pod{host}", "master", "pods", "up")
            ip("-n", owner, "address", "add", f"{SUBNET}.{host}/24", "dev", "eth0")
            for link in ["lo", "eth0"]:
                ip("-n", owner, "link", "set", link, "up")
        return self._addresses[owner]

    def start(self, pod):
        return Container(self, pod)

    def is_ready(self, started):
        assert started.process.poll() is None, started.log()
        return started.passes("startupProbe") and started.passes("readinessProbe")

    def has_stopped(self, started):
        return started.stop()


class Container:
    def __init__(self, kubelet, pod):
        self._kubelet, self._pod = kubelet, pod
        [self._spec] = pod["spec"]["containers"]
        self.name, self._id = pod["metadata"]["name"], pod["metadata"]["uid"]
        self.is_scheduler = "scheduler" in self.name
        self._owner = "scheduler" if self.is_scheduler else self.name
        self.address = kubelet.address_of(self._owner)
        self._bundle = kubelet.folder / self._id
        self._bundle.mkdir()
        (self._bundle / "config.json").write_text(json.dumps(self._config()))
        self._deleted_at = None
        self._signalled = False
        with (self._bundle / "log").open("w") as log:
            self.process = subprocess.Popen(
                self._crun("run", "--bundle", self._bundle, self._id),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def _crun(self, *arguments):
        return ["crun", "--cgroup-manager=disabled", "--root=/run/crun", *arguments]

    def _variables(self):
        namespace, variables = self._kubelet.namespace, {}
        for source in self._spec["envFrom"]:
            name = source["configMapRef"]["name"]
            variables |= namespace.call("GET", f"configmaps/{name}")["data"]
        for entry in self._spec["env"]:
            match entry:
                case {"value": value}:
                    value = expand(value, variables)
                case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                    value = namespace.secret(name, key)
                case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                    value = self.name
                case _:
                    raise NotImplementedError(entry)
            variables[entry["name"]] = value
        return variables

    def _volume(self, name):
        [volume] = [entry for entry in self._pod["spec"]["volumes"] if entry["name"] == name]
        if "emptyDir" in volume:
            folder = self._bundle / name
            folder.mkdir()
            folder.chmod(0o777)
            return folder
        claim = volume["persistentVolumeClaim"]["claimName"]
        folder = self._kubelet.folder / claim
        if not folder.exists():
            self._kubelet.namespace.call("GET", f"persistentvolumeclaims/{claim}")
            folder.mkdir()
            os.chown(folder, 0, self._pod["spec"]["securityContext"]["fsGroup"])
            folder.chmod(0o2775)
        return folder

    def _mounts(self):
        hosts = self._bundle / "hosts"
        services = self._kubelet.namespace.call("GET", "services")["items"]
        names = [s["metadata"]["name"] for s in services if s["spec"]["clusterIP"] != "None"]
        hosts.write_text(f"{self._kubelet.address_of('scheduler')} {' '.join(names)}\n")
        binds = [(hosts, "/etc/hosts", True)] + [
            (self._volume(mount["name"]), mount["mountPath"], mount.get("readOnly"))
            for mount in self._spec["volumeMounts"]
        ]
        return [
            {"destination": "/proc", "type": "proc", "source": "proc"},
            {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
            {"destination": "/sys", "type": "sysfs", "source": "sysfs", "options": ["ro"]},
        ] + [
            {"source": str(source), "destination": to, "options": ["bind", "ro" if ro else "rw"]}
            for source, to, ro in binds
        ]

    def _config(self):
        image = json.loads(os.environ["PSA_TEST_IMAGE_CONFIG"])["OCIv1"]["config"]
        assert self._spec["image"] == "psa:cpu"
        user, security = self._pod["spec"]["securityContext"], self._spec["securityContext"]
        assert security["capabilities"] == {"drop": ["ALL"]}
        variables = self._variables()
        inherited = dict(entry.split("=", 1) for entry in image["Env"])
        return {
            "ociVersion": "1.0.0",
            "hostname": self.name,
            "root": {
                "path": os.environ["PSA_TEST_ROOTFS"],
                "readonly": security["readOnlyRootFilesystem"],
            },
            "mounts": self._mounts(),
            "process": {
                "user": {"uid": user["runAsUser"], "gid": user["runAsGroup"]},
                "args": image["Entrypoint"] + [expand(a, variables) for a in self._spec["args"]],
                "env": [f"{name}={value}" for name, value in (inherited | variables).items()],
                "cwd": "/",
                "capabilities": {"bounding": [], "effective": [], "permitted": []},
                "noNewPrivileges": not security["allowPrivilegeEscalation"],
            },
            "linux": {
                "namespaces": [{"type": kind} for kind in ["pid", "ipc", "uts", "mount"]]
                + [{"type": "network", "path": str(Path("/run/netns") / self._owner)}]
            },
        }

    def log(self):
        return (self._bundle / "log").read_text()

    def execute(self, *command):
        """Runs a command with the container's user and variables, as `kubectl exec` does."""
        process = json.loads((self._bundle / "config.json").read_text())["process"]
        file = self._bundle / "process.json"
        file.write_text(json.dumps(process | {"args": command}))
        arguments = self._crun("exec", "--process", file, self._id)
        return subprocess.run(arguments, capture_output=True, text=True, timeout=120)

    def request(self, method, path, port_name="http", **more):
        """Returns the status and the body."""
        [port] = [p["containerPort"] for p in self._spec["ports"] if p["name"] == port_name]
        with contextlib.closing(http.client.HTTPConnection(self.address, port, 120)) as connection:
            connection.request(method, path, **more)
            response = connection.getresponse()
            return response.status, response.read()

    def passes(self, probe):
        request = self._spec[probe]["httpGet"]
        try:
            return self.request("GET", request["path"], request["port"])[0] < 400
        except ConnectionError:
            return False

    def stop(self):
        """Moves the pod's deletion on, and returns whether the container has ended."""
        self._deleted_at = self._deleted_at or time.monotonic()
        waited = time.monotonic() - self._deleted_at
        assert waited < self._pod["spec"]["terminationGracePeriodSeconds"], self.log()
        pause = self._spec.get("lifecycle", {}).get("preStop", {}).get("sleep", {})
        if not self._signalled and waited >= pause.get("seconds", 0):
            subprocess.run(self._crun("kill", self._id, "TERM"), check=True)
            self._signalled = True
        assert not self.process.poll(), self.log()
        return self.process.returncode == 0
