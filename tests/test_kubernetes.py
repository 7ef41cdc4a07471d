"""The manifests of k8s/: their schemas, how they fit together, and their pods at work."""

import concurrent.futures
import contextlib
import http.client
import json
import re
import tempfile
from pathlib import Path

import grpc
import kubernetes_validate
import pytest
import yaml
from harness import REPO, Server, dial, generation, generation_grpc, run_psa, tiny_model, wait_until
from pods import (
    Cluster,
    command_of,
    container_of,
    of_kind,
    port_number,
    render,
    selected,
    workloads,
)

CELLS = ["overlays/cpu", "overlays/gpu", "overlays/gpu-runtime-class", "cells"]
SECRET = {"api-key": "key-of-the-clients", "worker-secret": "secret-of-the-workers"}
# Kubernetes' own schemas do not cover these.
CUSTOM_KINDS = {"HTTPRoute", "InferencePool", "ServiceMonitor"}


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_every_object_fits_its_schema(version):
    for folder in [*CELLS, "monitoring"]:
        for (kind, _), manifest in render(folder).items():
            if kind not in CUSTOM_KINDS:
                assert kubernetes_validate.validate(manifest, version, strict=True) == version


def test_the_schemas_refuse_a_misspelt_field():
    service = render("overlays/cpu")["Service", "psa"]
    with pytest.raises(kubernetes_validate.ValidationError, match="selectr"):
        kubernetes_validate.validate(service | {"spec": {"selectr": {}}}, "1.37", strict=True)


@pytest.mark.parametrize("folder", CELLS)
def test_pods_are_restricted_and_have_time_to_drain(folder):
    objects = render(folder)
    for workload in workloads(objects):
        pod, container = workload["spec"]["template"]["spec"], container_of(workload)
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert "memory" in container["resources"]["limits"]
        assert pod["enableServiceLinks"] is False
        _, variables = command_of(objects, workload, "pod", SECRET)
        assert pod["terminationGracePeriodSeconds"] >= int(variables["PSA_DRAIN_TIMEOUT"]) + 30


@pytest.mark.parametrize("folder", CELLS)
def test_every_variable_is_a_flag(folder):
    """psa refuses a flag that it does not know, but cannot refuse a variable."""
    objects = render(folder)
    for workload in workloads(objects):
        arguments, variables = command_of(objects, workload, "pod", SECRET)
        known = re.findall(r"PSA_\w+", run_psa(arguments[0], "--help").stdout)
        assert {name for name in variables if name.startswith("PSA_")} <= set(known)


@pytest.mark.parametrize("cell", ["a", "b"])
def test_a_cell_keeps_to_itself(cell):
    objects = render("cells")
    scheduler, node = f"psa-scheduler-{cell}", f"psa-node-{cell}"
    arguments, _ = command_of(objects, objects["StatefulSet", node], "pod", SECRET)
    name, port = re.search(r"--scheduler=(\S+):(\d+)", " ".join(arguments)).groups()
    service = objects["Service", name]["spec"]
    assert selected(objects, service["selector"]) == [scheduler]
    assert service["publishNotReadyAddresses"]

    def pods(holder, key="podSelector"):
        return selected(objects, holder[key]["matchLabels"])

    def peers(policy, rules, side):
        return [
            name
            for rule in objects["NetworkPolicy", policy]["spec"][rules]
            if {"port": int(port)} in rule["ports"]
            for peer in rule[side]
            for name in pods(peer)
        ]

    assert pods(objects["NetworkPolicy", scheduler]["spec"]) == [scheduler]
    assert pods(objects["NetworkPolicy", node]["spec"]) == [node]
    assert peers(scheduler, "ingress", "from") == [node]
    assert peers(node, "egress", "to") == [scheduler]
    assert pods(objects["PodDisruptionBudget", node]["spec"], "selector") == [node]

    autoscaler = objects["HorizontalPodAutoscaler", node]["spec"]
    assert autoscaler["scaleTargetRef"]["name"] == node
    for metric in autoscaler["metrics"]:
        service = objects["Service", metric["object"]["describedObject"]["name"]]
        assert selected(objects, service["spec"]["selector"]) == [scheduler]


def test_the_pool_is_the_schedulers_of_all_cells():
    objects = render("cells")
    pool = objects["InferencePool", "psa"]["spec"]
    schedulers = selected(objects, pool["selector"]["matchLabels"])
    assert schedulers == ["psa-scheduler-a", "psa-scheduler-b"]
    port = port_number(objects["Deployment", schedulers[0]], "http")
    assert pool["targetPorts"] == [{"number": port}]


def test_the_gateway_forwards_the_api_and_nothing_that_needs_no_key():
    rules = render("cells")["HTTPRoute", "psa"]["spec"]["rules"]

    def forwarded(path):
        return any(
            path == match["value"]
            or (match["type"] == "PathPrefix" and path.startswith(match["value"] + "/"))
            for match in (entry["path"] for rule in rules for entry in rule["matches"])
        )

    routes = re.findall(
        r"^\| `(?:GET|POST) (?:/v1)?(/\S+)`", (REPO / "docs/api.md").read_text(), re.M
    )
    with Server("--api-key", "key", model=tiny_model()) as server:
        keyless = {route for route in routes if server.get(f"/v1{route}")[0] != 401}
    assert "/metrics" in keyless
    for route in routes:
        assert forwarded(f"/v1{route}") == (route not in keyless), route
        assert not (forwarded(route) and route in keyless)


def test_only_the_routes_that_the_picker_parses_go_through_it():
    objects = render("cells")
    picked, others = objects["HTTPRoute", "psa"]["spec"]["rules"]
    # These are from determineAPITypeFromPath, in the picker's v1.5.0.
    parsed = ("/conversations", "/responses", "/chat/completions", "/completions", "/embeddings")
    assert picked["backendRefs"][0]["kind"] == "InferencePool"
    assert all(entry["path"]["value"].endswith(parsed) for entry in picked["matches"])
    assert not any(entry["path"]["value"].endswith(parsed) for entry in others["matches"])
    [backend] = others["backendRefs"]
    service = objects["Service", backend["name"]]["spec"]
    assert selected(objects, service["selector"]) == ["psa-scheduler-a", "psa-scheduler-b"]
    assert backend["port"] == service["ports"][0]["port"]


def test_the_picker_is_given_metrics_that_the_scheduler_has(server):
    config = yaml.safe_load(render("cells")["ConfigMap", "psa-picker"]["data"]["picker.yaml"])
    [extractor] = [plugin["parameters"] for plugin in config["plugins"] if "parameters" in plugin]
    [engine] = extractor["engineConfigs"]
    assert engine.pop("name") == extractor["defaultEngine"]
    metrics = server.metrics()
    assert len(engine) == 4 and all(metrics.values(name) for name in engine.values())


def test_every_pod_is_scraped_once_and_the_dashboard_is_shipped():
    objects, monitoring = render("cells"), render("monitoring")
    monitor = monitoring["ServiceMonitor", "psa"]["spec"]
    assert "release" in monitoring["ServiceMonitor", "psa"]["metadata"]["labels"]
    (endpoint,) = monitor["endpoints"]
    scraped = [
        name
        for service in of_kind(objects, "Service")
        if monitor["selector"]["matchLabels"].items()
        <= service["metadata"].get("labels", {}).items()
        and endpoint["port"] in [port["name"] for port in service["spec"]["ports"]]
        for name in selected(objects, service["spec"]["selector"])
    ]
    assert sorted(scraped) == sorted(selected(objects, {}))
    shipped = monitoring["ConfigMap", "psa-dashboard"]["data"]["psa.json"]
    assert shipped == (REPO / "monitoring" / "dashboard.json").read_text()


@pytest.fixture
def cluster():
    # The pods' user could not enter pytest's own folders.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        with Cluster(render("overlays/cpu"), SECRET, Path(folder)) as cluster:
            yield cluster


def complete(cluster, key=SECRET["api-key"], **fields):
    """Asks through the Service's HTTP port, and returns the status and the JSON."""
    address = cluster.endpoint("psa", 8000)
    with contextlib.closing(http.client.HTTPConnection(address, timeout=300)) as connection:
        body = json.dumps({"temperature": 0, "ignore_eos": True} | fields)
        connection.request("POST", "/v1/completions", body, {"Authorization": f"Bearer {key}"})
        response = connection.getresponse()
        return response.status, json.load(response)


def metric(pod, series):
    text = pod.get("http", "/metrics")[1]
    return float(re.search(rf"^{re.escape(series)} (\S+)", text, re.M)[1])


def test_a_cell_of_two_nodes_serves_through_its_rollouts(cluster):
    scheduler = cluster.start("Deployment", "psa-scheduler")
    assert scheduler.passes("livenessProbe") and not scheduler.passes("readinessProbe")
    nodes = [cluster.start("StatefulSet", "psa-node", index) for index in range(2)]
    for pod in [*nodes, scheduler]:
        pod.wait_for("readinessProbe")
        assert pod.passes("livenessProbe")
        assert "psa_" in pod.get("http", "/metrics")[1]
    assert metric(scheduler, 'psa_workers{state="serving"}') == 2
    for entry in cluster.objects["HorizontalPodAutoscaler", "psa-node"]["spec"]["metrics"]:
        assert metric(scheduler, entry["object"]["metric"]["name"]) == 0

    assert complete(cluster, key="wrong", prompt="a")[0] == 401
    with dial(cluster.endpoint("psa", 50051)) as channel:
        request = generation.TokenizeRequest(text="a")
        tokenize = generation_grpc.GenerationServiceStub(channel).Tokenize
        assert tokenize(request, metadata=[("authorization", f"Bearer {SECRET['api-key']}")]).tokens
        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            tokenize(request)

    # Scaling in: a node leaves while each has a request.
    prompts = [f"{word} " * 70 for word in ["one", "two"]]
    with concurrent.futures.ThreadPoolExecutor() as pool:
        replies = [pool.submit(complete, cluster, prompt=text, max_tokens=64) for text in prompts]
        wait_until(
            lambda: metric(scheduler, "psa_requests_running") == 2 or replies[0].done(),
            "both requests run",
        )
        assert nodes[1].delete() == 0
    for reply in replies:
        status, answer = reply.result()
        assert (status, answer["usage"]["completion_tokens"]) == (200, 64)
    assert metric(scheduler, 'psa_workers{state="serving"}') == 1

    # A new scheduler: the node lives on, and joins it.
    assert scheduler.delete() == 0
    wait_until(lambda: not nodes[0].passes("readinessProbe"), "the node is not ready")
    assert nodes[0].passes("livenessProbe")
    logs = scheduler.log()
    scheduler = cluster.start("Deployment", "psa-scheduler")
    scheduler.wait_for("readinessProbe")
    assert complete(cluster, prompt=prompts[0], max_tokens=1)[0] == 200

    # A new node: the cache volume gives it its predecessor's prefixes.
    assert nodes[0].delete() == 0
    logs += nodes[0].log() + nodes[1].log()
    cluster.start("StatefulSet", "psa-node", 0).wait_for("readinessProbe")
    _, answer = complete(cluster, prompt=prompts[0], max_tokens=1)
    assert answer["usage"]["prompt_tokens_details"]["cached_tokens"] == 64

    assert not any(value in logs for value in SECRET.values())
    assert all(json.loads(line) for line in logs.splitlines())
