"""Drafts change no reply, through a real server."""

import pytest
from harness import Server, model_path, run_psa, tiny_model

TEXT = "The quick brown fox jumps over the lazy dog, and then it runs home to its den. " * 3
DRAFTED, ACCEPTED = "psa_drafted_tokens_total", "psa_accepted_tokens_total"


def complete(server, **fields):
    body = {"prompt": TEXT + "The quick", "max_tokens": 40, "temperature": 0, "logprobs": 2}
    status, reply = server.http("/v1/completions", body | fields)
    assert status == 200, reply
    return reply["choices"], reply["usage"]


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"temperature": 0.7, "seed": 5, "frequency_penalty": 0.2},
        {"stop": "runs ho"},
        {"max_tokens": 5},
        {"guided_regex": " brown fox jumps over the (quick|sleepy) dog, and then it runs home"},
        {"guided_choice": [" brown fox jumps"]},
    ],
    ids=["greedy", "seeded", "stop", "length", "grammar", "grammar that ends in a draft"],
)
def test_a_reply_is_the_same_with_drafts(server, fields):
    plain, plain_usage = complete(server, speculate="off", **fields)
    assert "speculation" not in plain_usage
    before = server.metrics()
    drafted, usage = complete(server, **fields)
    assert drafted == plain
    assert usage["completion_tokens"] == plain_usage["completion_tokens"]
    drafts = usage["speculation"]
    assert 0 < drafts["accepted_tokens"] <= drafts["drafted_tokens"]
    assert drafts["accepted_tokens"] < usage["completion_tokens"]
    after = server.metrics()
    assert after.total(DRAFTED) - before.total(DRAFTED) == drafts["drafted_tokens"]
    assert after.total(ACCEPTED) - before.total(ACCEPTED) == drafts["accepted_tokens"]


def test_a_prediction_is_drafted_from_and_never_seen(server):
    ask = {"model": "any", "temperature": 0, "max_tokens": 24}
    ask["messages"] = [{"role": "user", "content": "What is a lighthouse?"}]
    create = server.openai().chat.completions.create
    text = create(**ask).choices[0].message.content
    right = create(**ask, prediction={"type": "content", "content": text})
    assert right.choices[0].message.content == text
    assert right.usage.speculation["accepted_tokens"] >= 8
    huge = [{"type": "text", "text": "Nein, " + "\u00e4 " * 400_000}]
    wrong = create(**ask, prediction={"type": "content", "content": huge})
    assert wrong.choices[0].message.content == text


def test_a_draft_model_serves_the_requests_that_ask_for_drafts():
    with Server("--speculate", "off", "--draft-model", model_path()) as server:
        plain, usage = complete(server, prompt="Once upon a time")
        assert "speculation" not in usage
        drafted, usage = complete(server, prompt="Once upon a time", speculate="auto")
        assert drafted == plain
        assert usage["speculation"]["accepted_tokens"] > 0


@pytest.mark.parametrize("flags", [[], ["--quantize=q8_0"]], ids=["stored", "quantised"])
def test_a_model_drafts_with_its_own_head(flags, tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    with Server(*flags, model=tiny_model(kind="qwen35_moe"), env=env) as server:
        assert "drafting with the model's multi-token head" in server.log()
        ask = {"prompt": list(range(5, 85)), "ignore_eos": True}
        assert complete(server, **ask)[0] == complete(server, speculate="off", **ask)[0]
        assert "goes on without" not in server.log()


def test_bad_flags_are_named():
    for flag, value, words in [
        ("--speculate", "on", "--speculate must be auto or off"),
        ("--draft-model", tiny_model(), "--draft-model needs the tokenizer of"),
        ("--draft-model", "/no/such.gguf", "/no/such.gguf"),
    ]:
        result = run_psa("generate", "--model", model_path(), "--prompt", "a", flag, value)
        assert result.returncode == 1
        assert words in result.stderr
