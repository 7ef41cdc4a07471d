"""Models by name: `psa pull` and `--model OWNER/REPO`."""

import fcntl
import hashlib
import json
import os
import subprocess
from pathlib import Path

import huggingface_hub
import pytest
from harness import PSA, Daemon, Server, environment, run_psa, tiny_model
from mock_hub import MockHub, variables_for

pytestmark = pytest.mark.sanitized

GGUF = "tiny-Q4_K_M.gguf"


def weights(seed=1):
    return Path(tiny_model(seed)).read_bytes()


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def hub(tmp_path):
    with MockHub() as hub:
        hub.files = {GGUF: weights(), "README.md": b"Read me."}
        hub.env = variables_for(hub.endpoint, tmp_path)
        hub.blobs = tmp_path / "hub/models--owner--tiny/blobs"
        yield hub


def pull(hub, *arguments, **variables):
    result = run_psa("pull", *(arguments or [hub.repo]), env=hub.env | variables)
    assert result.returncode == 0, result.stderr
    return Path(result.stdout.strip())


def refusal(hub, name="owner/tiny", **variables):
    result = run_psa("pull", name, env=hub.env | variables)
    assert (result.returncode, result.stdout) == (1, "")
    return result.stderr


def test_the_real_hub_serves_a_model_that_the_hubs_own_library_then_finds(tmp_path):
    name = "distilbert/distilgpt2"
    env = {"HF_HUB_OFFLINE": "", "HF_HUB_CACHE": str(tmp_path)}
    refused = run_psa("pull", name, env=env)
    if "a request to the hub failed" in refused.stderr:
        pytest.skip(f"the hub is out of reach: {refused.stderr}")
    assert 'unsupported architecture "gpt2"' in refused.stderr
    assert "model.safetensors" not in refused.stderr

    result = run_psa("pull", "--no-check", name, env=env, timeout=900)
    assert result.returncode == 0, result.stderr
    path = Path(huggingface_hub.try_to_load_from_cache(name, "model.safetensors", tmp_path))
    assert path.parent == Path(result.stdout.strip())
    with path.open("rb") as file:
        assert hashlib.file_digest(file, "sha256").hexdigest() == path.resolve().name
    path.resolve().unlink()  # It is large.


def test_fills_the_standard_cache_and_fetches_once(hub, tmp_path):
    path = pull(hub)
    assert path.read_bytes() == weights()
    assert str(path) == huggingface_hub.try_to_load_from_cache(hub.repo, GGUF, tmp_path / "hub")
    scan = huggingface_hub.scan_cache_dir(tmp_path / "hub")
    assert (scan.warnings, scan.size_on_disk) == ([], len(weights()))
    assert not path.readlink().is_absolute()
    assert pull(hub, f"hf.co/{hub.repo}") == path
    assert len(hub.downloads()) == 1


@pytest.mark.parametrize(
    ("quant", "chosen"),
    [
        ("", GGUF),
        (":q8_0", "tiny.Q8_0.gguf"),
        (":Q8_0", "the-whole-tiny-Q8_0.gguf"),
        (":F16", "more/tiny 100%-f16.gguf"),
        (":Q4_K", "a-tiny-Q4_K.gguf"),
        (":UD-Q4_K_M", "tiny-UD-Q4_K_M.gguf"),
        (":tiny-BF16.gguf", "tiny-BF16.gguf"),
    ],
)
def test_chooses_the_quantisation(hub, quant, chosen):
    others = ["mmproj-F16.gguf", "mtp-Q8_0.gguf", "tiny-BF16.gguf", "tiny-UD-Q4_K_M.gguf", GGUF]
    others.append("MTP/a-Q8_0.gguf")
    hub.files = dict.fromkeys([*others, chosen], weights())
    pull(hub, hub.repo + quant)
    assert [name for name, _ in hub.downloads()] == [chosen]


def test_lists_what_there_is_if_the_quantisation_is_missing(hub):
    assert '"tiny-Q4_K_M"' in refusal(hub, "owner/tiny:Q2_K")
    hub.files = {"pytorch_model.bin": b""}
    assert "neither GGUF files nor safetensors" in refusal(hub)


def test_takes_every_part_of_a_split_file(hub, tmp_path):
    parts = files_in(Path(tiny_model(kind="split")).parent)
    hub.files |= {f"Q6_K/{name}": data for name, data in parts.items()}
    assert files_in(pull(hub, "owner/tiny:Q6_K").parent) == parts
    hub.commit = "2" * 40
    del hub.files["Q6_K/tiny-00002-of-00002.gguf"]
    assert "no file" in refusal(hub, "owner/tiny:Q6_K", HF_HOME=str(tmp_path / "empty"))


def test_takes_only_what_a_folder_needs(hub):
    needed = files_in(tiny_model(kind="folder"))
    hub.files = needed | {"consolidated.safetensors": b"x", "original/config.json": b"{}"}
    path = pull(hub)
    assert files_in(path) == needed
    assert pull(hub, HF_HUB_OFFLINE="1") == path
    next(path.glob("*2-of-*")).unlink()
    assert "HF_HUB_OFFLINE" in refusal(hub, HF_HUB_OFFLINE="1")


def test_refuses_an_architecture_before_the_weights_come(hub):
    hub.files = files_in(tiny_model(kind="folder")) | {"config.json": b'{"model_type": "mamba"}'}
    assert 'unsupported architecture "mamba"' in refusal(hub)
    assert hub.downloads() == []

    hub.files = {GGUF: weights().replace(b"llama", b"mamba") + bytes(40 << 20)}
    hub.cuts = [33 << 20]
    assert 'unsupported architecture "mamba"' in refusal(hub)
    assert len(hub.downloads()) == 1
    assert list(hub.blobs.iterdir()) == []


@pytest.mark.parametrize("ranges", [True, False])
def test_goes_on_after_a_broken_connection(hub, ranges):
    hub.ranges, hub.cuts = ranges, [1000, 5000]
    assert pull(hub).read_bytes() == weights()
    second = "bytes=6000-" if ranges else "bytes=5000-"
    assert [headers["Range"] for _, headers in hub.downloads()] == [None, "bytes=1000-", second]


@pytest.mark.parametrize("sound", [True, False])
def test_resumes_what_an_earlier_run_left(hub, sound):
    hub.blobs.mkdir(parents=True)
    partial = hub.blobs / f"{hashlib.sha256(weights()).hexdigest()}.incomplete"
    partial.write_bytes(weights()[:700] if sound else bytes(700))
    assert pull(hub).read_bytes() == weights()
    asked = [headers["Range"] for _, headers in hub.downloads()]
    assert asked == (["bytes=700-"] if sound else ["bytes=700-", None])


@pytest.mark.parametrize(("extra", "cause"), [(b"", "checksum is wrong"), (b"x", "longer")])
def test_keeps_no_wrong_file(hub, extra, cause):
    hub.served[GGUF] = weights(2) + extra
    assert cause in refusal(hub)
    assert list(hub.blobs.iterdir()) == []


def test_checks_small_files_too(hub):
    hub.files = files_in(tiny_model(kind="folder"))
    hub.served["tokenizer.json"] = hub.files["tokenizer.json"].upper()
    assert "tokenizer.json: its checksum is wrong" in refusal(hub)


def test_waits_for_whoever_holds_the_lock(hub, tmp_path):
    oid = hashlib.sha256(weights()).hexdigest()
    path = tmp_path / f"hub/.locks/models--owner--tiny/{oid}.lock"
    path.parent.mkdir(parents=True)
    with path.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with Daemon("pull", hub.repo, env=hub.env) as puller:
            puller.wait_for_log("waiting for another process")
            hub.blobs.mkdir(parents=True)
            (hub.blobs / oid).write_bytes(weights())
            lock.close()
            assert puller.process.wait(60) == 0
    assert hub.downloads() == []


def test_the_token_reaches_the_hub_and_no_other_server(hub, tmp_path):
    hub.token = "hf_secret"
    assert "gated; accept its terms on the hub, and set HF_TOKEN" in refusal(hub)
    assert "visible ASCII" in refusal(hub, HF_TOKEN="a\r\nHost: b")
    assert "hf_wrong" not in refusal(hub, HF_TOKEN="hf_wrong")
    (tmp_path / "token").write_text("hf_secret\n")
    pull(hub)
    assert [headers["Authorization"] for _, headers in hub.downloads()] == [None]
    assert "no such repository" in refusal(hub, "owner/other")


def test_a_cached_copy_serves_offline_and_when_the_hub_fails(hub):
    assert "HF_HUB_OFFLINE" in refusal(hub, HF_HUB_OFFLINE="1")
    older = pull(hub)
    hub.commit, hub.files = "2" * 40, {"tiny-Q8_0.gguf": weights(2)}
    newer = pull(hub)
    hub.requests.clear()
    assert pull(hub, "owner/tiny:Q4_K_M", HF_HUB_OFFLINE="true") == older
    assert hub.requests == []
    hub.status = 503
    assert pull(hub) == newer
    assert "status 503" in refusal(hub, "owner/tiny:F16")


def test_a_cached_copy_serves_when_a_newer_file_cannot_be_fetched(hub):
    older = pull(hub)
    hub.commit, hub.files, hub.token = "2" * 40, {GGUF: weights(2)}, "now gated"
    assert pull(hub) == older


def test_tries_again_when_the_hub_says_when(hub):
    hub.busy = 1
    assert pull(hub).read_bytes() == weights()
    assert hub.requests[0][0] == hub.requests[1][0]


def test_takes_the_older_names_of_the_variables(hub, tmp_path):
    hub.token = "sesame"
    older = {"HUGGING_FACE_HUB_TOKEN": "sesame", "HUGGINGFACE_HUB_CACHE": str(tmp_path / "old")}
    assert pull(hub, **older).is_relative_to(tmp_path / "old")
    hub.requests.clear()
    pull(hub, **older, TRANSFORMERS_OFFLINE="1")
    assert hub.requests == []


def test_refuses_names_and_paths_that_leave_the_cache(hub):
    for name in ["tiny", "../tiny", "owner/..", "a/b/c", "a--b/c", "a/b?c", "a/b:"]:
        assert "not OWNER/REPO" in refusal(hub, name)
    assert hub.requests == []
    hub.files = {f"../../{GGUF}": weights()}
    assert "leaves the repository" in refusal(hub)
    hub.commit = "../" * 13 + "a"
    assert "is no commit" in refusal(hub)


def test_goes_through_a_proxy(hub):
    with MockHub() as bypassed:
        pull(hub, HF_ENDPOINT=bypassed.endpoint, http_proxy=hub.endpoint, no_proxy="", NO_PROXY="")
        assert bypassed.requests == []


def test_trusts_the_authorities_that_it_is_given(hub, tmp_path):
    pair = [tmp_path / "cert.pem", tmp_path / "key.pem"]
    make = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=hub -addext"
    outputs = ["subjectAltName=IP:127.0.0.1", "-out", pair[0], "-keyout", pair[1]]
    subprocess.run([*make.split(), *outputs], check=True, capture_output=True)
    with MockHub(certificate=pair) as secure:
        secure.files = hub.files
        assert "certificate" in refusal(hub, HF_ENDPOINT=secure.endpoint)
        secure.storage = hub.storage
        trusting = {"HF_ENDPOINT": secure.endpoint, "SSL_CERT_FILE": str(pair[0])}
        assert 'Protocol "http"' in refusal(hub, **trusting)
        secure.storage = secure.endpoint
        pull(hub, **trusting, HF_HUB_ETAG_TIMEOUT="1500000000")


def test_serves_a_model_under_its_name(hub):
    with Server("--log-format", "json", model="owner/tiny:q4_k_m", env=hub.env) as server:
        assert server.http("/v1/models")[1]["data"][0]["id"] == "owner/tiny:q4_k_m"
        assert server.generate(text="a", max_tokens=1).tokens
        assert "fetching" in json.loads(server.log().splitlines()[0])["message"]
    assert sum("revision" in path for path, _ in hub.requests) == 1


def test_a_local_path_always_wins(hub, tmp_path):
    def generate(model):
        command = [PSA, "generate", "--model", model, "--prompt", "a", "--max-tokens", "1"]
        env = environment(**hub.env)
        return subprocess.run(command, cwd=tmp_path, env=env, input=b"", capture_output=True)

    assert b"No such file" in generate("models/tiny.gguf").stderr
    (tmp_path / "owner").mkdir()
    assert b"No such file" in generate("owner/tiny").stderr
    os.symlink(tiny_model(), tmp_path / "owner/tiny")
    assert generate("owner/tiny").returncode == 0
    assert hub.requests == []
    assert b"other/tiny is no local path" in generate("other/tiny").stderr
