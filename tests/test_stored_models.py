"""`psa list` and `psa rm`, on the cache that they share with huggingface_hub."""

import json
from pathlib import Path

import pytest
from harness import run_psa, tiny_model
from huggingface_hub import scan_cache_dir
from mock_hub import MockHub, variables_for

pytestmark = pytest.mark.sanitized


@pytest.fixture
def hub(tmp_path):
    with MockHub() as hub:
        hub.env = variables_for(hub.endpoint, tmp_path) | {"XDG_CACHE_HOME": str(tmp_path)}
        yield hub


def psa(hub, *arguments):
    result = run_psa(*arguments, env=hub.env)
    assert result.returncode == 0, result.stderr
    return result.stdout


def listed(hub):
    return {model["name"]: model for model in json.loads(psa(hub, "list", "--json"))}


def test_each_gguf_model_is_listed_and_deleted_by_itself(hub, tmp_path):
    hub.files = {
        "m-Q4_K_M.gguf": b"a" * 100,
        "big/m-Q8_0-00001-of-00002.gguf": b"b" * 200,
        "big/m-Q8_0-00002-of-00002.gguf": b"c" * 300,
    }
    small, large = f"{hub.repo}:Q4_K_M", f"{hub.repo}:Q8_0"
    assert listed(hub) == {}
    paths = psa(hub, "pull", "--no-check", small, large).splitlines()
    assert [(m["name"], m["bytes"], m["path"]) for m in listed(hub).values()] == [
        (small, 100, paths[0]),
        (large, 500, paths[1]),
    ]
    assert small in psa(hub, "list")

    result = run_psa("rm", small, hub.repo, env=hub.env)
    assert result.returncode == 1 and f"name one of {small}, {large}" in result.stderr
    assert len(listed(hub)) == 2

    psa(hub, "rm", large.lower())
    cache = scan_cache_dir(tmp_path / "hub")
    assert (cache.size_on_disk, cache.warnings, list(listed(hub))) == (100, [], [small])
    assert len(list(tmp_path.glob("hub/*/blobs/*"))) == 1
    psa(hub, "rm", small)
    assert scan_cache_dir(tmp_path / "hub").repos == set()


def test_a_quantised_copy_and_its_source_are_deleted_apart(hub):
    folder = Path(tiny_model(kind="folder"))
    hub.files = {path.name: path.read_bytes() for path in folder.iterdir()}
    copy = f"{hub.repo}:Q8_0"
    path = psa(hub, "pull", copy).strip()
    assert list(listed(hub)) == [hub.repo, copy] and listed(hub)[copy]["path"] == path
    psa(hub, "rm", hub.repo)
    assert list(listed(hub)) == [copy]
    psa(hub, "generate", "--model", path, "--raw", "--prompt", "a", "--max-tokens", 1)
    psa(hub, "rm", copy)
    assert listed(hub) == {} and not Path(path).exists()


def test_a_file_that_the_cache_only_links_to_stays(hub, tmp_path):
    own = tmp_path / "own.gguf"
    own.write_bytes(b"mine")
    snapshot = tmp_path / "hub/models--a--b/snapshots" / ("0" * 40)
    snapshot.mkdir(parents=True)
    (snapshot / "m-Q4_0.gguf").symlink_to(own)
    (snapshot / "m-Q8_0.gguf").write_bytes(b"other")
    psa(hub, "rm", "a/b:Q4_0", "a/b:Q8_0")
    assert listed(hub) == {} and own.read_bytes() == b"mine"
    assert run_psa("rm", own, env=hub.env).returncode == 1 and own.exists()
