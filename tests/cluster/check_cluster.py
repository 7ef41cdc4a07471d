"""k8s/ against a real control plane, and the image in real containers. See tools/k8s-check."""

import json
import os

import pytest
from control_plane import ControlPlane, Namespace
from harness import REPO
from kubelet import ContainerKubelet, Kubelet, make_network
from pods import render

FOLDERS = [
    str(path.parent.relative_to(REPO / "k8s"))
    for path in sorted((REPO / "k8s").rglob("kustomization.yaml"))
]
API_KEY = "key-of-the-clients"


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    assert os.getpid() == 1, "this changes the network and the mounts: use tools/k8s-check"
    make_network()
    with ControlPlane(tmp_path_factory.mktemp("plane")) as plane:
        plane.start()
        crds = os.environ["PSA_TEST_CRDS"]
        assert "created" in plane.kubectl("create", "--filename", crds).stdout
        assert plane.kubectl("wait", "--for=condition=Established", "crd", "--all").returncode == 0
        runtime = {"metadata": {"name": "nvidia"}, "handler": "nvidia"}
        plane.call("POST", "/apis/node.k8s.io/v1/runtimeclasses", runtime)
        yield plane


def deploy(plane, name, folder):
    namespace = Namespace(plane, name)
    secrets = [f"--from-literal=api-key={API_KEY}", "--from-literal=worker-secret=of-the-workers"]
    namespace.kubectl("create", "secret", "generic", "psa-secrets", *secrets)
    namespace.kubectl("apply", "--validate=strict", "--kustomize", REPO / "k8s" / folder)
    return namespace


def replace_every_pod(kubelet):
    before = set(kubelet.running)
    kubelet.namespace.kubectl("set", "env", "deployment,statefulset", "--all", "PSA_SEEN=again")
    kubelet.wait_for_rollout()
    assert len(kubelet.running) == len(before) and before.isdisjoint(kubelet.running)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_is_accepted_and_its_pods_roll_out_twice(plane, folder):
    kubelet = Kubelet(deploy(plane, folder.replace("/", "-"), folder))
    kubelet.wait_for_rollout()
    assert len(kubelet.running) == {"monitoring": 0, "cells": 6}.get(folder, 3)
    if kubelet.running:
        replace_every_pod(kubelet)


def test_the_control_plane_enforces_the_rules_that_those_passed(plane):
    Namespace(plane, "refusals")
    route = json.dumps(render("cells")["HTTPRoute", "psa"]).replace("/v1/responses", "/v1/../a")
    refused = plane.kubectl("create", "--namespace=refusals", "--filename=-", input=route)
    assert "must not contain '/../'" in refused.stderr
    refused = plane.kubectl("run", "--namespace=refusals", "root", "--image=psa")
    assert refused.returncode != 0 and "violates PodSecurity" in refused.stderr


def test_the_image_serves_from_its_pods_through_a_rolling_change(plane, tmp_path):
    kubelet = ContainerKubelet(deploy(plane, "containers", "overlays/cpu"), tmp_path)

    def complete():
        [scheduler] = [pod for pod in kubelet.running.values() if pod.is_scheduler]
        body = json.dumps({"prompt": "one " * 70, "max_tokens": 4, "temperature": 0})
        headers = {"Authorization": f"Bearer {API_KEY}"}
        status, reply = scheduler.request("POST", "/v1/completions", body=body, headers=headers)
        assert status == 200, reply
        return json.loads(reply)

    kubelet.wait_for_rollout()
    first = complete()
    assert len(kubelet.running) == 3
    for pod in kubelet.running.values():
        assert pod.passes("livenessProbe")
        status = pod.execute("cat", "/proc/1/status").stdout
        assert "Uid:\t10001" in status and "CapBnd:\t0000000000000000" in status
        assert "Read-only" in pod.execute("touch", "/tmp/file").stderr
        command = ["admin", "workers"] if pod.is_scheduler else ["doctor", "--context=1024"]
        result = pod.execute("psa", *command)
        assert result.returncode == 0 and "warning" not in result.stderr, result

    replace_every_pod(kubelet)
    assert complete()["choices"] == first["choices"]
    assert list(tmp_path.glob("cache-psa-node-*/kv/*"))
