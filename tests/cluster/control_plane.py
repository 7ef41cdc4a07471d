"""etcd, the API server and the controllers, on the loopback of this network namespace."""

import base64
import contextlib
import json
import secrets
import ssl
import subprocess
import sys
import urllib.request
from pathlib import Path

from harness import wait_until

URL = "https://127.0.0.1:6443"
# With no kubelet, the controllers that watch over nodes would evict every pod.
CONTROLLERS = (
    "deployment,replicaset,statefulset,horizontalpodautoscaling,disruption,"
    "serviceaccount,garbagecollector"
)


class ControlPlane(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, self._token = folder, secrets.token_hex()
        self._config = folder / "kubeconfig"
        self._certificate = folder / "apiserver.crt"

    def start(self):
        key, tokens = self._folder / "accounts.key", self._folder / "tokens.csv"
        subprocess.run(["openssl", "genrsa", "-out", key], check=True, capture_output=True)
        tokens.write_text(f"{self._token},admin,admin,system:masters\n")
        self._run("etcd", f"--data-dir={self._folder / 'etcd'}", "--unsafe-no-fsync")
        self._run(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            "--bind-address=127.0.0.1",
            "--advertise-address=10.77.0.1",
            "--service-cluster-ip-range=10.96.0.0/16",
            f"--cert-dir={self._folder}",
            f"--token-auth-file={tokens}",
            f"--service-account-issuer={URL}",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
        )
        wait_until(self._is_ready, "the API server is ready", timeout=120)
        cluster = {"server": URL, "certificate-authority": str(self._certificate)}
        config = {
            "clusters": [{"name": "check", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": self._token}}],
            "contexts": [{"name": "check", "context": {"cluster": "check", "user": "admin"}}],
            "current-context": "check",
        }
        self._config.write_text(json.dumps(config))
        self._run(
            "kube-controller-manager",
            f"--kubeconfig={self._config}",
            f"--controllers={CONTROLLERS}",
            "--leader-elect=false",
            "--secure-port=0",
        )

    def _run(self, *command):
        with (self._folder / f"{command[0]}.log").open("w") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log)
        self.callback(process.wait)
        self.callback(process.kill)

    def _is_ready(self):
        try:
            return self.call("GET", "/api/v1/namespaces/default")
        except OSError:
            return False

    def call(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        request = urllib.request.Request(
            URL + path,
            body and json.dumps(body).encode(),
            {"Authorization": f"Bearer {self._token}", "Content-Type": kind},
            method=method,
        )
        trust = ssl.create_default_context(cafile=self._certificate)
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
        )
        with opener.open(request, timeout=30) as response:
            return json.load(response)

    def kubectl(self, *arguments, input=None):
        """Returns the result, in which a warning is a failure."""
        program = Path(sys.executable).with_name("kubectl")
        command = [program, f"--kubeconfig={self._config}", f"--cache-dir={self._folder}"]
        return subprocess.run(
            [*command, "--warnings-as-errors", *arguments],
            input=input,
            capture_output=True,
            text=True,
            timeout=120,
        )


class Namespace:
    """One that enforces the restricted Pod Security level."""

    def __init__(self, plane, name):
        self.plane, self.name = plane, name
        labels = {f"pod-security.kubernetes.io/{use}": "restricted" for use in ("enforce", "warn")}
        plane.call("POST", "/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}})

    def kubectl(self, *arguments):
        result = self.plane.kubectl(f"--namespace={self.name}", *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def call(self, method, path, body=None, group="api/v1"):
        return self.plane.call(method, f"/{group}/namespaces/{self.name}/{path}", body)

    def secret(self, name, key):
        return base64.b64decode(self.call("GET", f"secrets/{name}")["data"][key]).decode()

    def is_rolled_out(self):
        """Whether every workload has all its pods ready at its latest spec, and a node has two."""
        for kind, replicas in [("deployments", 1), ("statefulsets", 2)]:
            for workload in self.call("GET", kind, group="apis/apps/v1")["items"]:
                status = workload["status"]
                counts = [status.get(n) for n in ("replicas", "updatedReplicas", "readyReplicas")]
                if status.get("observedGeneration") != workload["metadata"]["generation"]:
                    return False
                if counts != [replicas] * 3:
                    return False
        return True
