"""The metrics, the dashboard and the alerts, as Debian's Prometheus and promtool see them."""

import contextlib
import http.client
import json
import math
import os
import random
import re
import subprocess
import urllib.parse
from pathlib import Path

import pytest
from harness import REPO, Node, Server, free_port, tiny_model, wait_until
from load import SECRET, SMALL, LoneScheduler, prompt, request

MONITORING = REPO / "monitoring"
DASHBOARD = json.loads((MONITORING / "dashboard.json").read_text())
ALERTS = set(re.findall(r"- alert: (\w+)", (MONITORING / "alerts.yaml").read_text()))


def program(name):
    if "PSA_TEST_PROMETHEUS" not in os.environ:
        pytest.fail("PSA_TEST_PROMETHEUS is not set: use tools/test")
    return Path(os.environ["PSA_TEST_PROMETHEUS"]) / name


def promtool(*arguments, input=None):
    result = subprocess.run(
        [program("promtool"), *arguments], input=input, capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 0, result.stdout + result.stderr


def metric_names(text):
    return set(re.findall(r"\bpsa_\w+", text))


@pytest.fixture(scope="module")
def loaded():
    """A server with two workers, whose pools are so small that long prompts spill to disk."""
    flags = ("--workers", 2, "--threads", 1, "--pool-size", "1MiB", "--audit-rate", 1)
    with Server(*flags, model=tiny_model()) as server:
        yield server


def apply_load(server):
    document = random.randbytes(1500).hex()
    for question in "ab":
        server.generate(text=document + question, max_tokens=8, ignore_eos=True)
    assert server.http("/v1/completions", b"{")[0] == 400


@contextlib.contextmanager
def prometheus(folder, target):
    """Runs Prometheus on loopback, and gives a function that calls its API."""
    # The server is scraped as it is, and again as if it were in a cluster.
    targets = [{"targets": [target], "labels": {"namespace": name}} for name in ["", "other"]]
    job = {"job_name": "psa", "static_configs": targets}
    config = {
        "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
        "rule_files": [str(MONITORING / "alerts.yaml")],
        "scrape_configs": [job],
    }
    (folder / "config.yaml").write_text(json.dumps(config))  # JSON is YAML.
    address = f"127.0.0.1:{free_port()}"
    flags = {
        "config.file": folder / "config.yaml",
        "storage.tsdb.path": folder / "data",
        "web.listen-address": address,
        "log.level": "warn",
    }
    process = subprocess.Popen([program("prometheus"), *(f"--{k}={v}" for k, v in flags.items())])

    def get(path):
        with contextlib.closing(http.client.HTTPConnection(address, timeout=60)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read()

    def ready():
        assert process.poll() is None
        with contextlib.suppress(ConnectionError):
            return get("/-/ready")[0] == 200

    def api(route, **parameters):
        status, body = get(f"/api/v1/{route}?{urllib.parse.urlencode(parameters)}")
        assert status == 200, (parameters, body)
        return json.loads(body)["data"]

    try:
        wait_until(ready, "Prometheus is ready")
        yield api
    finally:
        process.kill()
        process.wait()


def as_grafana_sends(query):
    chosen = {"$__rate_interval": "5m", "$namespace": "", "$job": "psa", "$instance": ".*"}
    for variable, value in chosen.items():
        query = query.replace(variable, value)
    return query


def test_every_panel_has_data_and_no_alert_fires(loaded, tmp_path):
    with prometheus(tmp_path, loaded.http_address) as api:

        def values(query):
            return [float(series["value"][1]) for series in api("query", query=query)["result"]]

        wait_until(lambda: len(values("psa_generated_tokens_total")) == 2, "Prometheus has scraped")
        apply_load(loaded)
        made = loaded.metrics().total("psa_generated_tokens_total")
        wait_until(
            lambda: values("psa_generated_tokens_total") == [made] * 2, "it has scraped again"
        )

        for panel in DASHBOARD["panels"]:
            for target in panel.get("targets", []):
                found = values(as_grafana_sends(target["expr"]))
                selectors = re.findall(r"psa_\w+(\{.*?\})?", target["expr"])
                assert all('namespace=~"$namespace"' in labels for labels in selectors)
                assert any(map(math.isfinite, found)), (panel["title"], target["expr"], found)
                if panel["fieldConfig"]["defaults"]["unit"] == "percentunit":
                    assert not any(value < 0 or value > 1.5 for value in found), panel["title"]
        for variable in DASHBOARD["templating"]["list"][1:]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert api(f"label/{label}/values", **{"match[]": as_grafana_sends(series)})

        def evaluated():
            [group] = api("rules")["groups"]
            return all(rule["health"] == "ok" for rule in group["rules"]) and group["rules"]

        rules = wait_until(evaluated, "every alert has been evaluated")
        assert [alert for alert in api("alerts")["alerts"] if alert["state"] == "firing"] == []
        for rule in rules:
            for selector in re.findall(r"psa_\w+(?:\{.*?\})?", rule["query"]):
                assert values(selector), rule["name"]


def test_every_alert_fires_when_it_should_and_only_then():
    tests = MONITORING / "alerts_test.yaml"
    promtool("test", "rules", tests)
    tested = set(re.findall(r"alertname: (\w+)", tests.read_text()))
    assert tested == ALERTS


def test_a_server_shows_all_its_processes_in_one_valid_exposition(loaded):
    metrics = loaded.metrics()
    promtool("check", "metrics", input=metrics.text)
    series = [(name, *sorted(labels.items())) for name, labels, _ in metrics.samples]
    assert len(series) == len(set(series))
    assert metrics.values("psa_process_up") == [1] * 4
    assert metrics.values("psa_worker_joined") == [1, 1]
    assert metrics.total("psa_kvstore_leased_pools") == 2
    assert metrics.total("psa_workers", state="serving") == 2
    kvstore = loaded.children()["kvstore"]
    pages = int(Path(f"/proc/{kvstore}/statm").read_text().split()[1])
    assert metrics.total("psa_process_resident_bytes", process="kvstore") == pytest.approx(
        pages * os.sysconf("SC_PAGE_SIZE"), rel=0.2
    )


def test_a_node_counts_what_its_worker_did():
    with LoneScheduler() as scheduler, Node(scheduler.target, SECRET, *SMALL) as node:
        node.wait_until_healthy()
        replies = [scheduler.generate(**request(0, max_tokens=10)) for _ in range(2)]
        metrics = node.metrics()
    promtool("check", "metrics", input=metrics.text)
    cached = sum(reply.summary.usage.prompt_tokens_details.cached_tokens for reply in replies)
    assert metrics.total("psa_cache_prefix_hit_tokens_total") == cached == 128
    assert metrics.total("psa_worker_tokens_total", phase="prefill") == 2 * len(prompt(0)) - cached
    assert metrics.total("psa_worker_tokens_total", phase="decode") == 2 * 9
    assert metrics.total("psa_worker_step_seconds_count", phase="decode") == 2 * 9
    assert metrics.total("psa_kvstore_pool_bytes") == pytest.approx(64 << 20, rel=0.02)


def test_the_manual_names_every_metric_and_alert(loaded):
    manual = (REPO / "docs/operations.md").read_text()
    named = metric_names(manual)
    assert named == set(re.findall(r"^# TYPE (\w+)", loaded.metrics().text, re.M))
    assert set(re.findall(r"\bPsa\w+", manual)) == ALERTS
