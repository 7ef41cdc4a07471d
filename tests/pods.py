"""Renders k8s/, and runs its pods as local processes, much as a kubelet would.

Each pod has a loopback address of its own, so its ports are the manifests'. A volume is a folder,
and a Service's name is replaced by its pod's address before anything can look it up.
"""

import contextlib
import functools
import http.client
import json
import os
import random
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from harness import PSA, REPO, model_path, wait_until


@functools.cache
def render(folder):
    """The objects of k8s/FOLDER, by kind and name. This contacts no cluster."""
    kubectl = Path(sys.executable).with_name("kubectl")
    text = subprocess.check_output([kubectl, "kustomize", REPO / "k8s" / folder])
    return {(o["kind"], o["metadata"]["name"]): o for o in yaml.safe_load_all(text)}


def of_kind(objects, *kinds):
    return [o for (kind, _), o in objects.items() if kind in kinds]


def workloads(objects):
    return of_kind(objects, "Deployment", "StatefulSet")


def selected(objects, labels):
    """The names of the workloads whose pods have all of `labels`."""
    return [
        workload["metadata"]["name"]
        for workload in workloads(objects)
        if labels.items() <= workload["spec"]["template"]["metadata"]["labels"].items()
    ]


def container_of(workload):
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    return container


def port_number(workload, name):
    (port,) = [port for port in container_of(workload)["ports"] if port["name"] == name]
    return port["containerPort"]


def expand(text, variables):
    return re.sub(r"\$\((\w+)\)", lambda reference: variables[reference[1]], text)


def command_of(objects, workload, pod_name, secret):
    """The container's arguments and environment, as the manifests give them."""
    container = container_of(workload)
    variables = {}
    for source in container["envFrom"]:
        variables |= objects["ConfigMap", source["configMapRef"]["name"]]["data"]
    for entry in container["env"]:
        match entry:
            case {"value": value}:
                value = expand(value, variables)
            case {"valueFrom": {"secretKeyRef": {"name": "psa-secrets", "key": key}}}:
                value = secret[key]
            case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                value = pod_name
            case _:
                raise NotImplementedError(entry)
        variables[entry["name"]] = value
    return [expand(argument, variables) for argument in container["args"]], variables


class Cluster(contextlib.ExitStack):
    """Runs pods until its context ends. Any user must be able to enter `folder`."""

    def __init__(self, objects, secret, folder):
        super().__init__()
        self.objects, self.secret, self.folder = objects, secret, folder
        self._subnet = f"127.{random.randrange(1, 255)}.{random.randrange(256)}"
        self._addresses = {}
        (self.folder / "psa-model").mkdir()
        shutil.copyfile(model_path(), self.folder / "psa-model" / "model.gguf")
        shutil.copy(PSA, self.folder / "psa")
        for path in self.folder.rglob("*"):
            path.chmod(0o755)

    def address_of(self, pod_name):
        return self._addresses.setdefault(pod_name, f"{self._subnet}.{len(self._addresses) + 1}")

    def endpoint(self, service_name, port):
        """The address behind a port of a Service that leads to a Deployment's one pod."""
        service = self.objects["Service", service_name]["spec"]
        (name,) = selected(self.objects, service["selector"])
        (target,) = [entry["targetPort"] for entry in service["ports"] if entry["port"] == port]
        number = port_number(self.objects["Deployment", name], target)
        return f"{self.address_of(name + '-0')}:{number}"

    def start(self, kind, name, index=0):
        return self.enter_context(Pod(self, self.objects[kind, name], f"{name}-{index}"))


class Pod(contextlib.AbstractContextManager):
    def __init__(self, cluster, workload, name):
        """Returns once the startup probe passes."""
        self._cluster, self._workload, self._name = cluster, workload, name
        self._spec = workload["spec"]["template"]["spec"]
        self._address = cluster.address_of(name)
        self._log = cluster.folder / f"{name}.log"
        security = self._spec["securityContext"]
        # Popen's own `user` needs a real fork, whose child gRPC's threads can crash.
        as_user = [
            "/usr/bin/setpriv",
            f"--reuid={security['runAsUser']}",
            f"--regid={security['runAsGroup']}",
            "--clear-groups",
        ]
        self.mounts = {
            mount["mountPath"]: self._volume(mount["name"])
            for mount in container_of(workload)["volumeMounts"]
        }
        arguments, variables = command_of(cluster.objects, workload, name, cluster.secret)
        variables = {key: self._localize(value) for key, value in variables.items()}
        # These stand in for the limits of the pod's cgroup.
        variables |= {"PSA_THREADS": "1", "PSA_POOL_SIZE": "256MiB"}
        entry_point = re.search(r"^ENTRYPOINT (.*)", (REPO / "Containerfile").read_text(), re.M)
        command = json.loads(entry_point[1]) + [self._localize(text) for text in arguments]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                as_user + command if os.geteuid() == 0 else command,
                env=variables | {"PATH": str(cluster.folder)},
                cwd="/",
                stdin=subprocess.DEVNULL,
                stderr=log,
            )
        try:
            self.wait_for("startupProbe")
        except BaseException:
            self.__exit__()
            raise

    def _volume(self, name):
        for volume in self._spec["volumes"]:
            if volume["name"] == name and "persistentVolumeClaim" in volume:
                return self._cluster.folder / volume["persistentVolumeClaim"]["claimName"]
        claims = self._workload["spec"].get("volumeClaimTemplates", [])
        assert name in [entry["name"] for entry in self._spec["volumes"]] + [
            claim["metadata"]["name"] for claim in claims
        ]
        folder = self._cluster.folder / f"{name}-{self._name}"
        folder.mkdir(exist_ok=True)
        if os.geteuid() == 0:
            os.chown(folder, 0, self._spec["securityContext"]["runAsGroup"])
        folder.chmod(0o2775)
        return folder

    def _localize(self, text):
        def to_loopback(address):
            host, port = address.groups()
            if host == self._address:
                return address[0]
            return self._cluster.endpoint(host, int(port))

        text = re.sub(r"([\w.-]+):(\d+)", to_loopback, text.replace("0.0.0.0", self._address))
        if not text.startswith("/"):
            return text
        # The root file system is read-only and holds nothing of the user's.
        (mount,) = [path for path in self.mounts if Path(text).is_relative_to(path)]
        return str(self.mounts[mount] / Path(text).relative_to(mount))

    def __exit__(self, *_):
        # A supervisor's children end with it.
        self.process.kill()
        self.process.wait()

    def log(self):
        return self._log.read_text()

    def get(self, port_name, path):
        """The status and text of an answer."""
        port = port_number(self._workload, port_name)
        with contextlib.closing(http.client.HTTPConnection(self._address, port, 60)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def passes(self, probe):
        assert self.process.poll() is None, f"{self._name} ended:\n{self.log()}"
        request = container_of(self._workload)[probe]["httpGet"]
        try:
            return 200 <= self.get(request["port"], request["path"])[0] < 400
        except ConnectionError:
            return False

    def wait_for(self, probe):
        wait_until(lambda: self.passes(probe), f"{self._name} passes its {probe}", timeout=120)

    def delete(self):
        """Sends SIGTERM, and returns the exit status. Fails where a kubelet would send SIGKILL."""
        self.process.terminate()
        return self.process.wait(self._spec["terminationGracePeriodSeconds"])
