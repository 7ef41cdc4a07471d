"""What a new user meets: the default model, the README's question, and a server's first lines."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from harness import PSA, REPO, Daemon, Server, environment, model_path, run_psa, tiny_model
from mock_hub import MockHub, variables_for

DEFAULT = "Qwen/Qwen3-0.6B-GGUF"
DEMO = "HuggingFaceTB/SmolLM2-135M-Instruct"
ASK = ("generate", "--prompt", "What is the capital of Japan?", "--temperature=0", "--max-tokens=9")


@pytest.fixture
def with_demo(tmp_path):
    """The variables of a user who has an earlier release's demo file, and no other model."""
    models = tmp_path / "cache/psa/models"
    models.mkdir(parents=True)
    (models / Path(model_path()).name).symlink_to(model_path())
    return {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HF_HUB_CACHE": str(tmp_path / "hub")}


@pytest.fixture
def hub(tmp_path, with_demo):
    with MockHub() as hub:
        hub.repo, hub.files = DEFAULT, {"Qwen3-0.6B-Q8_0.gguf": Path(tiny_model()).read_bytes()}
        hub.env = with_demo | variables_for(hub.endpoint, tmp_path)
        yield hub


def test_the_default_model_comes_from_the_hub(hub):
    with Daemon("serve", "--port=0", "--grpc-port=0", env=hub.env) as server:
        assert server.wait_for_log(r"  model +(\S+), on ") == (DEFAULT,)
        assert "demo" not in server.log()
    # From then on, it needs no hub.
    hub.status = 403
    result = run_psa(*ASK, env=hub.env)
    assert result.returncode == 0 and f"cached copy of {DEFAULT}" in result.stderr


@pytest.mark.parametrize("status", [401, 403, 503])
def test_the_demo_model_stands_in_when_the_hub_refuses(hub, status):
    hub.status = status
    result = run_psa(*ASK, env=hub.env)
    assert "Tokyo" in result.stdout
    (warning,) = [line for line in result.stderr.splitlines() if "warning" in line]
    assert "using the demo model" in warning and DEFAULT in warning


def test_a_model_that_is_named_has_no_stand_in(hub):
    hub.status = 403
    for model, cause in [(DEFAULT, "status 403"), ("", "--model is empty")]:
        result = run_psa(*ASK, "--model", model, env=hub.env)
        assert (result.returncode, result.stdout) == (1, "") and cause in result.stderr


@pytest.mark.parametrize("command", ["scheduler", "node", "worker"])
def test_the_parts_of_a_cluster_have_no_default_model(hub, command):
    place = "--worker-listen" if command == "scheduler" else "--scheduler"
    result = run_psa(command, place, "unix-abstract:none", "--worker-secret=s", env=hub.env)
    assert result.returncode == 1 and "--model is required" in result.stderr


def test_an_old_demo_file_needs_no_hub_and_yields_to_a_file_named_demo(hub, tmp_path, monkeypatch):
    result = run_psa(*ASK, "--model=demo", env=hub.env)
    assert "Tokyo" in result.stdout and "warning" not in result.stderr and not hub.requests
    monkeypatch.chdir(tmp_path)
    Path("demo").write_text("not a model")
    assert run_psa(*ASK, "--model=demo", env=hub.env).returncode == 1


def test_on_a_new_machine_the_demo_model_comes_from_the_hub(hub, tmp_path):
    folder = Path(tiny_model(kind="folder"))
    hub.repo, hub.files = DEMO, {path.name: path.read_bytes() for path in folder.iterdir()}
    env = hub.env | {"XDG_CACHE_HOME": str(tmp_path / "new")}
    result = run_psa(*ASK, env=env)
    assert result.returncode == 0 and "using the demo model" in result.stderr
    copy = Path(run_psa("pull", "demo", env=env).stdout.strip())
    assert copy.name == "SmolLM2-135M-Instruct-Q8_0" and copy.is_relative_to(tmp_path / "new")


def test_with_neither_model_both_are_named(hub, tmp_path):
    hub.status = 403
    result = run_psa(*ASK, env=hub.env | {"XDG_CACHE_HOME": str(tmp_path / "new")})
    assert result.returncode == 1 and DEFAULT in result.stderr
    assert re.search(f"{DEMO}, cannot be fetched: .*status 403", result.stderr)


@pytest.fixture
def with_fetched_demo(tmp_path):
    """The variables of a new user who has fetched the demo model from the real hub."""
    env = {"XDG_CACHE_HOME": str(tmp_path), "HF_HUB_CACHE": str(tmp_path / "hub")}
    result = run_psa("pull", "demo", env=env | {"HF_HUB_OFFLINE": ""}, timeout=900)
    if re.search("a request to the hub failed|status 40[34]", result.stderr):
        pytest.skip(f"the hub does not serve the demo model: {result.stderr}")
    assert result.returncode == 0, result.stderr
    yield env
    shutil.rmtree(tmp_path)  # It is large.


@pytest.mark.parametrize("user", ["with_demo", "with_fetched_demo"])
def test_the_demo_model_answers_the_readmes_question(user, request):
    readme = (REPO / "README.md").read_text()
    arguments = re.search(r"^tools/run (generate (.*\\\n)*.*)", readme, re.M)[1]
    result = subprocess.run(
        ["bash", "-c", f'"$0" {arguments}', PSA],
        env=environment(**request.getfixturevalue(user)),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert "Lesser General Public License" in result.stdout
    skipped, read, weight = re.search(
        r"\nsparsity: prefill skipped (\d+)% .*; decode read (\d+)% .* about (\d+)% ", result.stderr
    ).groups()
    assert int(skipped) > 50 and int(read) < 30 and int(weight) >= 95
    assert "cut short" not in result.stderr


def test_no_think_reaches_the_template(tmp_path):
    template = tmp_path / "template.jinja"
    template.write_text("{{ raise_exception('thinking is ' ~ enable_thinking) }}")
    flags = ("--model", tiny_model(), "--chat-template", template, "--no-think")
    assert "thinking is False" in run_psa(*ASK, *flags).stderr
    assert run_psa(*ASK, *flags, "--raw").returncode == 0


@pytest.mark.parametrize("flags", [(), ("--api-key", "my-key")])
def test_a_server_ends_its_start_with_a_command_that_works(flags):
    with Server("--pool-size=1GiB", "--max-context=4096", *flags) as server:
        [curl] = server.wait_for_log(r"\n  (curl .*)\n")
        lines = dict(re.findall(r"^  (\w+)  +(.*)", server.log(), re.M))
        assert lines["URL"] == f"http://{server.http_address}/v1"
        assert lines["model"].startswith("SmolLM2-135M-Instruct")
        assert lines["context"] == "4096 tokens"
        assert re.match(r"93.8 MiB of weights, and up to 10\d\d.\d MiB of KV", lines["memory"])
        assert "my-key" not in server.log()
        env = environment(PSA_API_KEY="my-key", no_proxy="127.0.0.1")
        reply = subprocess.check_output(f"{curl} --silent", shell=True, env=env)
        assert json.loads(reply)["choices"][0]["message"]["content"]
