"""--quantize and :QUANT, and the copies that they keep."""

import json
import math
import os
import shutil
import statistics
import struct
import subprocess
from pathlib import Path

import pytest
from harness import PSA, REPO, Server, environment, model_path, run_psa, tiny_model
from mock_hub import MockHub, variables_for

pytestmark = pytest.mark.sanitized

LAYOUTS = json.loads((REPO / "model/testing/testdata/layouts.json").read_text())
WORKING = "quantising"


@pytest.fixture
def env(tmp_path):
    return {"XDG_CACHE_HOME": str(tmp_path / "cache")}


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(tiny_model(kind="folder"), tmp_path / "tiny"))


@pytest.fixture
def hub(tmp_path, folder, env):
    """A repository that has only safetensors."""
    with MockHub() as hub:
        hub.files = {path.name: path.read_bytes() for path in folder.iterdir()}
        hub.env = env | variables_for(hub.endpoint, tmp_path)
        yield hub


def generate(model, *flags, env):
    ask = ("--raw", "--prompt", "abc", "--max-tokens", 4, "--temperature", 0)
    return run_psa("generate", "--model", model, *ask, *flags, env=env)


def copies(env):
    return sorted(Path(env["XDG_CACHE_HOME"]).glob("psa/quantized/*/*-Q*"))


def size_of(path):
    return sum(file.stat().st_size for file in ([*path.iterdir()] if path.is_dir() else [path]))


def logprobs(server):
    body = {"prompt": list(range(5, 85)), "max_tokens": 0, "echo": True, "logprobs": 0}
    status, reply = server.http("/v1/completions", body)
    assert status == 200, reply
    return reply["choices"][0]["logprobs"]["token_logprobs"][1:]


@pytest.mark.parametrize("kind", ["split", *(layout["name"] for layout in LAYOUTS)])
def test_every_family_computes_nearly_the_same_in_eight_bits(kind, env):
    results = []
    for flags in [], ["--quantize=q8_0"]:
        with Server("--kv-type=f16", *flags, model=tiny_model(kind=kind), env=env) as server:
            results.append(logprobs(server))
    # The median, since a near tie between experts can fall the other way for some tokens.
    moved = statistics.median(abs(a - b) for a, b in zip(*results, strict=True))
    assert 0 < moved < 0.1 * statistics.stdev(results[0])


def test_a_server_quantises_once_for_all_its_processes(folder, env):
    with Server("--quantize", "q4_k_m", model=folder, env=env) as server:
        first = logprobs(server)
        assert "warning" not in server.log()
    (copy,) = copies(env)
    assert size_of(copy) < 0.3 * size_of(folder)
    # The copy is a model of its own.
    shutil.rmtree(folder)
    with Server(model=copy) as server:
        assert logprobs(server) == first


def test_a_copy_is_kept_until_it_is_damaged_or_its_source_changes(tmp_path, env):
    model = Path(shutil.copy(tiny_model(), tmp_path))

    def start():
        run = generate(model, "--quantize=Q4_K_M", env=env)
        assert run.returncode == 0, run.stderr
        (copy,) = copies(env)
        return WORKING in run.stderr, copy.read_bytes()

    worked, first = start()
    assert worked and start() == (False, first)
    os.truncate(copies(env)[0], len(first) // 2)
    assert start() == (True, first)
    model.write_bytes(Path(tiny_model(seed=2)).read_bytes())
    worked, second = start()
    assert worked and second != first


def test_processes_that_start_together_make_one_copy(hub):
    command = [PSA, "pull", "owner/tiny:Q8_0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    started = [subprocess.Popen(command, env=environment(**hub.env), **pipes) for _ in range(3)]
    paths, logs = zip(*(process.communicate(timeout=120) for process in started), strict=True)
    assert {Path(path.strip()) for path in paths} == set(copies(hub.env))
    assert sum("to Q8_0" in log for log in logs) == 1


def test_a_named_model_stays_as_it_is_unless_asked(hub):
    plain = generate("owner/tiny", env=hub.env)
    assert plain.returncode == 0 and plain.stderr.count("--quantize q4_k_m") == 1
    assert "--quantize" not in generate("owner/tiny", "--quantize=none", env=hub.env).stderr
    assert not copies(hub.env)

    by_name = run_psa("pull", "owner/tiny:Q4_K_M", env=hub.env)
    by_flag = run_psa("pull", "owner/tiny", "--quantize=q4_k_m", env=hub.env)
    assert by_name.stdout == by_flag.stdout == f"{copies(hub.env)[0]}\n"
    offline = generate("owner/tiny:q4_k_m", env=hub.env | {"HF_HUB_OFFLINE": "1"})
    assert offline.returncode == 0 and WORKING not in offline.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["owner/tiny", "--quantize=q3"], "none, q8_0 or q4_k_m"),
        (["owner/tiny:Q4_K_M", "--quantize=q8_0"], "disagree"),
        (["owner/tiny:Q2_K"], "Q4_K_M"),
    ],
)
def test_a_quantisation_that_cannot_be_had_is_named(hub, arguments, cause):
    run = generate(*arguments, env=hub.env)
    assert run.returncode == 1 and cause in run.stderr
    assert not copies(hub.env)


def test_quantised_weights_are_not_rounded_again(env):
    run = generate(model_path(), "--quantize=q8_0", env=env)
    assert run.returncode == 0 and "quantised already" in run.stderr
    assert not copies(env)


@pytest.mark.parametrize("weight", [math.nan, math.inf, 1e30])
def test_a_weight_that_cannot_be_stored_is_named_and_leaves_no_copy(folder, env, weight):
    shard = min(folder.glob("*.safetensors"))
    data = bytearray(shard.read_bytes())
    start = 8 + struct.unpack_from("<Q", data)[0]
    name, tensor = next(item for item in json.loads(data[8:start]).items() if "proj" in item[0])
    struct.pack_into("<f", data, start + tensor["data_offsets"][0], weight)
    shard.write_bytes(data)
    run = generate(folder, "--quantize=q8_0", env=env)
    assert run.returncode == 1 and name in run.stderr and "cannot be quantised" in run.stderr
    kept = Path(env["XDG_CACHE_HOME"]).rglob("*")
    assert [path.name for path in kept if path.is_file()] == ["lock"]
