"""llama.cpp's flags, mistakes on the command line, help, completion and the man page."""

import json
import re
import subprocess

import pytest
from harness import PSA, Server, run_psa, tiny_model

pytestmark = pytest.mark.sanitized


def test_a_command_line_of_llama_server_starts_a_server():
    flags = "-c 2048 -t 1 -np 3 -a mine --temp 0 --top-k 7 --top-p 0.5 --min-p 0.25 -n 5"
    flags += " --repeat-penalty 1.5 -ctk q8_0 -ctv q8_0 --jinja -fa on -ngl 99 --no-webui"
    with Server(*flags.split(), model=tiny_model()) as server:
        props = server.http("/props")[1]
        assert (props["model_alias"], props["total_slots"]) == ("mine", 3)
        assert props["default_generation_settings"]["n_ctx"] == 2048
        params = props["default_generation_settings"]["params"]
        given = {"temperature": 0, "top_k": 7, "top_p": 0.5, "min_p": 0.25, "repeat_penalty": 1.5}
        assert params.items() >= (given | {"n_predict": 5}).items()
        assert server.get("/")[0] == 404
        assert re.findall(r"note: (\S+) is not", server.log()) == ["--jinja", "-fa", "-ngl"]

        replies = [server.generate(text="abc", ignore_eos=True) for _ in range(2)]
        assert len(replies[0].tokens) == 5 and replies[0].tokens == replies[1].tokens
        own = server.generate(text="abc", ignore_eos=True, max_tokens=7)
        assert len(own.tokens) == 7


def test_a_command_line_of_llama_cli_generates():
    flags = ("-m", tiny_model(), "-n", 3, "-s", -1, "--temp=0", "-fa", "--ignore-eos", "--raw")
    # The prompt looks like a flag, and is none.
    result = run_psa("generate", *flags, "-p", "-hf", "--json")
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["usage"]["completion_tokens"] == 3


def test_hf_names_a_model_on_the_hub(tmp_path):
    result = run_psa("serve", "-hf", "some/model:Q4_K_M", env={"HF_HOME": str(tmp_path)})
    assert result.returncode == 1 and "some/model:Q4_K_M is no local path" in result.stderr


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("serve --treshold 1", "psa serve: there is no flag --treshold; did you mean --threshold?"),
        ("serve -port 1", "did you mean --port?"),
        ("serve --context 1", "did you mean --max-context?"),
        ("serve -hx", "there is no flag -hx; see --help"),
        ("admin top --jsn", "psa admin top: there is no flag --jsn; did you mean --json?"),
        ("sreve", 'psa: there is no command "sreve"; did you mean serve?'),
        ("help sreve", "did you mean serve?"),
        ("-m a.gguf", "a command must come first"),
        ("serve one two", '"one two" follows no flag'),
        ("serve -m", "-m needs a value"),
        ("serve -ctk q5_1", '-ctk takes q4_0, q8_0 or f16 here, not "q5_1"'),
        ("serve -ctk q8_0 -ctv f16", "-ctv sets --kv-type, which an earlier flag"),
        ("serve --mmproj a", "--mmproj is not supported: PSA only reads and generates text"),
        ("list -ngl 1", "there is no flag -ngl"),
    ],
)
def test_a_mistake_is_named(words, error):
    result = run_psa(*words.split())
    assert (result.returncode, result.stdout) == (2, "")
    assert error in result.stderr


def test_a_default_out_of_range_is_refused():
    result = run_psa("serve", "-m", tiny_model(), "--top-p", 2)
    assert result.returncode == 1 and "--default-top-p" in result.stderr


@pytest.mark.parametrize("command", [[], ["serve"], ["admin", "cache"]])
def test_help_is_a_command_too(command):
    result = run_psa("help", *command)
    assert (result.returncode, result.stdout) == (0, run_psa(*command, "--help").stdout)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("psa se", ["serve"]),
        ("psa help ch", ["chat"]),
        ("psa admin --json cache e", ["evict"]),
        ("psa admin cache evict --wo", ["--worker"]),
        ("psa serve --model a", ["a model.gguf"]),
        ("psa serve --model = a", ["a model.gguf"]),
        ("psa serve --port a", []),
    ],
)
def test_bash_completes(tmp_path, line, expected):
    (tmp_path / "a model.gguf").touch()
    script = f"""eval "$({PSA} completion bash)"
        COMP_WORDS=({line}); COMP_CWORD={len(line.split()) - 1}; _psa
        for word in "${{COMPREPLY[@]}}"; do echo "$word"; done"""
    output = subprocess.check_output(["bash", "-c", script], cwd=tmp_path, text=True)
    assert output.splitlines() == expected


def test_groff_reads_the_man_page_and_it_has_every_flag():
    command = ["groff", "-man", "-Tascii", "-P-cbou", "-ww", "-rLL=300n"]
    page = subprocess.run(command, input=run_psa("man").stdout, capture_output=True, text=True)
    assert (page.returncode, page.stderr) == (0, "")
    for name in ["serve", "generate", "bench speed", "admin drain"]:
        section = re.search(rf"^   psa {name}\b.*?(?=^ {{,3}}\S)", page.stdout, re.M | re.S)[0]
        flags = re.findall(r"^  (--[\w-]+)", run_psa(*name.split(), "--help").stdout, re.M)
        assert flags and re.findall(r"^ {7}(--[\w-]+)", section, re.M) == flags


def test_server_takes_the_url_of_the_banner():
    with Server("--api-key", "key", model=tiny_model()) as server:
        [url] = server.wait_for_log(r"URL +(\S+)\n")
        ask = ("--api-key", "key", "--raw", "--prompt", "a", "--max-tokens", 1)
        assert run_psa("generate", "--server", url, *ask).returncode == 0
        workers = run_psa("admin", "workers", "--server", url.removesuffix("/v1"), "--json")
        assert workers.returncode == 0, workers.stderr
    result = run_psa("generate", "--server", url, *ask)
    assert result.returncode == 1 and f"cannot reach {url}" in result.stderr


def test_apply_template_gives_the_prompt_that_a_chat_gets(scripted):
    chat = {"messages": [{"role": "user", "content": "Héllo"}]}
    assert scripted.http("/v1/chat/completions", chat)[0] == 200
    assert scripted.http("/apply-template", chat) == (200, {"prompt": scripted.last_prompt()})
    assert scripted.http("/apply-template", {})[1]["error"]["param"] == "messages"
    assert scripted.http("/props")[1]["chat_template"].startswith("{%- if tools -%}")
