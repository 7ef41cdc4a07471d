"""How flags, their variables and the paths in them are read."""

import json

import pytest
from harness import Daemon, run_psa, tiny_model

ANY_PORTS = ("--port", 0, "--grpc-port", 0)


def serve(*flags, **variables):
    server = Daemon("serve", *flags, env={"PSA_MODEL": tiny_model()} | variables)
    server.wait_for_log("ready: ")
    return server


def test_a_flag_wins_and_other_commands_variables_are_not_read():
    with serve(*ANY_PORTS, PSA_PORT="tcp://127.0.0.1:8000", PSA_GRPC_PORT="x", PSA_CASES="y"):
        pass


def test_a_service_link_is_no_setting():
    # A node takes --port, and would refuse the link before it missed its scheduler.
    result = run_psa("node", env={"PSA_PORT": "tcp://127.0.0.1:8000"})
    assert result.returncode == 1 and "--scheduler and --worker-secret" in result.stderr


@pytest.mark.parametrize(
    ("variable", "value", "status"),
    [
        ("PSA_THREADS", "many", 2),
        ("PSA_QUIET", "perhaps", 2),
        ("PSA_POOL_SIZE", "2 buckets", 2),
        ("PSA_WORKERS", "-1", 1),
        ("PSA_THRESHOLD", "1.5", 1),
        ("PSA_MODEL", "/no/such.gguf", 1),
    ],
)
def test_an_error_about_a_variable_names_it_and_one_about_a_flag_does_not(variable, value, status):
    model = {"PSA_MODEL": tiny_model()}
    result = run_psa("serve", *ANY_PORTS, env=model | {variable: value})
    assert result.returncode == status and variable in result.stderr
    flag = variable.lower().replace("psa_", "--").replace("_", "-")
    result = run_psa("serve", *ANY_PORTS, f"{flag}={value}", env=model)
    assert result.returncode == status and "PSA_" not in result.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["generate", "--prompt-file=~/x"],
        ["chat", "--file=~/x"],
        ["eval", "--data=~/x"],
        ["eval", "--passkey", "--report=~/x/page"],
        ["bench", "speed", "--data=~/x"],
        ["serve", "--model=~/x"],
        ["serve", *ANY_PORTS, "--chat-template=~/x"],
        ["serve", *ANY_PORTS, "--tls-cert=~/x", "--tls-key=~/x"],
        ["admin", "stats", "--server=127.0.0.1:1", "--admin-secret=s", "--tls-ca=~/x"],
    ],
    ids=lambda arguments: f"{arguments[0]} {arguments[-1]}",
)
def test_a_path_flag_expands_the_home_folder(arguments, tmp_path):
    result = run_psa(*arguments, env={"HOME": str(tmp_path), "PSA_MODEL": tiny_model()})
    assert result.returncode == 1 and f"{tmp_path}/x" in result.stderr


def test_a_cache_goes_to_the_home_folder_unless_it_is_in_one_named_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"HOME": str(tmp_path / "home"), "PSA_CACHE_DIR": "~/kv"}

    def cached_tokens():
        flags = ("--model", tiny_model(), "--prompt", "a" * 40, "--raw", "--max-tokens", 1)
        reply = json.loads(run_psa("generate", *flags, "--json", env=variables).stdout)
        return reply["usage"]["prompt_tokens_details"]["cached_tokens"]

    assert cached_tokens() == 0
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    (tmp_path / "home").rename(tmp_path / "~")
    assert cached_tokens() == 32
