"""A completion that gives its prompt back and scores it, as evaluation harnesses ask."""

import math

import pytest
from harness import Server
from scripted import Scheduler

# Long enough for several steps.
TEXT = "".join(f"Room {number} has {number % 7} chairs. " for number in range(60))
DENSE = {"temperature": 0, "attention": {"mode": "dense"}}


@pytest.fixture(scope="module")
def server():
    """With 8-bit KV, a prompt that ends inside a block would round that differently."""
    with Server("--kv-type", "f16") as server:
        yield server


def complete(server, prompt, **fields):
    status, reply = server.http("/v1/completions", {"prompt": prompt} | DENSE | fields)
    assert status == 200, reply
    return reply["choices"][0]


def test_a_prompts_scores_are_those_of_generating_it(server):
    tokens = server.tokenize(TEXT)
    # The prefix cache has it now, but holds no logits.
    complete(server, tokens, max_tokens=1)
    choice = complete(server, tokens, echo=True, logprobs=1, max_tokens=0)
    scores = choice["logprobs"]
    assert choice["text"] == "".join(scores["tokens"]) == TEXT
    assert scores["token_logprobs"][0] is scores["top_logprobs"][0] is None
    for at in (1, 31, 32, 33, 255, 256, 257, len(tokens) - 1):
        forced = {"logit_bias": {tokens[at]: 100}, "logprobs": 1, "max_tokens": 1}
        generated = complete(server, tokens[:at], **forced)["logprobs"]
        assert generated["tokens"] == [scores["tokens"][at]]
        [score] = generated["token_logprobs"]
        assert scores["token_logprobs"][at] == pytest.approx(score, abs=1e-3)
        assert scores["text_offset"][at] == len("".join(scores["tokens"][:at]))


def test_a_stream_and_grpc_give_the_same_before_the_reply(server):
    options = {"model": "m", "prompt": TEXT, "echo": True, "logprobs": 2, "max_tokens": 2}
    options["logit_bias"] = dict.fromkeys(server.tokenize(" the"), 100)
    create = server.openai().completions.create
    [whole] = create(**options, temperature=0).choices
    parts = [chunk.choices[0] for chunk in create(**options, temperature=0, stream=True)]
    assert "".join(part.text for part in parts) == whole.text == "".join(whole.logprobs.tokens)
    assert whole.text == TEXT + " the the"
    offsets = [at for part in parts if part.logprobs for at in part.logprobs.text_offset]
    assert offsets == whole.logprobs.text_offset

    echo = server.generate(text=TEXT, echo=True, logprobs=2, max_tokens=1).echo
    assert echo.text == TEXT and [token.id for token in echo.tokens] == server.tokenize(TEXT)
    assert math.isnan(echo.tokens[0].logprob) and len(echo.tokens[1].alternatives) == 2
    scores = [token.logprob for token in echo.tokens[1:]]
    assert scores == pytest.approx(whole.logprobs.token_logprobs[1:-2], abs=1e-4)


def test_without_logprobs_it_is_only_the_text(scripted):
    choice = complete(scripted, "Well? ", echo=True)
    assert (choice["text"], choice["logprobs"]) == ("Well? Fine.", None)
    assert not scripted.worker.starts()[-1].score_prompt


def test_a_prompt_that_is_prefilled_again_is_echoed_once():
    with Scheduler() as scheduler:
        scheduler.join().pause()
        scheduler.worker.step()
        stream = scheduler.stream(tokens={"ids": [5] * 600}, echo=True, logprobs=0)
        echoed = list(next(stream).echo.tokens)
        assert 0 < len(echoed) < 600
        scheduler.worker.close()
        scheduler.join()
        echoed += [token for event in stream for token in event.echo.tokens]
    assert [token.logprob for token in echoed] == [-position for position in range(600)]


def test_too_many_scores_are_refused(scripted):
    body = {"prompt": [[5] * 8000] * 4, "echo": True, "logprobs": 20}
    status, reply = scripted.http("/v1/completions", body)
    assert (status, reply["error"]["param"]) == (400, "echo")
    assert "524288 log-probabilities" in reply["error"]["message"]


def test_tokenizer_info(scripted):
    info = {"bos_token": "<|im_start|>", "eos_token": "<|im_end|>", "model_max_length": 8192}
    assert scripted.http("/tokenizer_info") == (200, info)
