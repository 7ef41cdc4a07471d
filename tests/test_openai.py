"""The HTTP API of a whole server, from the official openai client."""

import openai
import pytest
from harness import wait_until

CAPITAL = [{"role": "user", "content": "What is the capital of Japan?"}]


@pytest.fixture(scope="module")
def client(server):
    with server.openai() as client:
        yield client


def chat(client, messages=CAPITAL, **options):
    options = {"temperature": 0, "max_completion_tokens": 10} | options
    return client.chat.completions.create(model="any", messages=messages, **options)


def complete(client, prompt, **options):
    options = {"temperature": 0, "max_tokens": 8} | options
    return client.completions.create(model="any", prompt=prompt, **options)


def test_models(client):
    (model,) = client.models.list().data
    assert model.id.startswith("SmolLM2") and model.max_model_len == 8192
    assert client.models.retrieve(model.id) == model


def test_a_streamed_chat_joins_to_the_whole_one(client):
    # Other tests have asked this server the same.
    salt = {"cache_salt": "this test's own"}
    whole = chat(client, extra_body=salt)
    assert whole.object == "chat.completion" and whole.choices[0].message.role == "assistant"
    assert "Tokyo" in whole.choices[0].message.content
    assert whole.usage.total_tokens == whole.usage.prompt_tokens + whole.usage.completion_tokens
    assert whole.usage.prompt_tokens_details.cached_tokens == 0
    assert whole.usage.attention.keys() >= {"kv_read_fraction", "estimated_mass"}

    options = {"stream_options": {"include_usage": True}, "extra_body": salt}
    *chunks, last = chat(client, stream=True, **options)
    assert last.usage.prompt_tokens_details.cached_tokens == 32
    deltas = [chunk.choices[0].delta for chunk in chunks]
    assert "".join(delta.content or "" for delta in deltas) == whole.choices[0].message.content
    assert [delta.role for delta in deltas] == ["assistant"] + [None] * (len(deltas) - 1)
    reasons = [chunk.choices[0].finish_reason for chunk in chunks]
    assert reasons == [None] * (len(chunks) - 1) + [whole.choices[0].finish_reason]
    assert last.choices == [] and last.usage.total_tokens == whole.usage.total_tokens
    assert all(chunk.usage is None and chunk.id == last.id for chunk in chunks)


def test_completions_take_texts_and_token_ids(client, server):
    prompts = ["1, 2, 3, 4,", "A, B, C, D,"]
    by_text = complete(client, prompts, max_tokens=3)
    assert [choice.text[:3] for choice in by_text.choices] == [" 5,", " E,"]
    ids = [server.http("/tokenize", {"prompt": prompt})[1]["tokens"] for prompt in prompts]
    assert complete(client, ids, max_tokens=3).choices == by_text.choices
    assert complete(client, ids[0], max_tokens=3).choices == by_text.choices[:1]
    assert by_text.usage.prompt_tokens == sum(map(len, ids))
    assert server.http("/detokenize", {"tokens": ids[0]})[1]["prompt"] == prompts[0]


def test_n_gives_choices_that_differ(client):
    reply = complete(client, "Once", n=3, seed=5, temperature=1.5, extra_body={"ignore_eos": True})
    assert [choice.index for choice in reply.choices] == [0, 1, 2]
    assert len({choice.text for choice in reply.choices}) == 3
    assert (reply.usage.prompt_tokens, reply.usage.completion_tokens) == (1, 24)


def test_logprobs(client):
    choice = chat(client, logprobs=True, top_logprobs=3, max_completion_tokens=4).choices[0]
    tokens = choice.logprobs.content
    assert b"".join(bytes(token.bytes) for token in tokens).decode() == choice.message.content
    for token in tokens:
        assert len(token.top_logprobs) == 3
        assert token.logprob == token.top_logprobs[0].logprob > token.top_logprobs[1].logprob

    choice = complete(client, "The capital of France", logprobs=2).choices[0]
    logprobs = choice.logprobs
    for token, offset, logprob, top in zip(
        logprobs.tokens,
        logprobs.text_offset,
        logprobs.token_logprobs,
        logprobs.top_logprobs,
        strict=True,
    ):
        assert choice.text[offset:].startswith(token)
        assert len(top) == 2 and top[token] == logprob == max(top.values())


def test_bias_penalties_and_min_p_change_the_draw(client, server):
    (cat,) = server.tokenize(" cat")
    assert complete(client, "Once", logit_bias={cat: 100}).choices[0].text == " cat" * 8

    # The two tokens are far above all others, and the penalty makes them take turns.
    (dog,) = server.tokenize(" dog")
    # A prompt of one token repeated would leave the choice to rounding.
    prompt, bias = "Once" + " cat" * 12, {cat: 100, dog: 100}
    assert complete(client, prompt, logit_bias=bias).choices[0].text == " cat" * 8
    for penalty in ({"frequency_penalty": 2}, {"extra_body": {"repetition_penalty": 2}}):
        assert " dog" in complete(client, prompt, logit_bias=bias, **penalty).choices[0].text

    greedy = complete(client, "Once").choices[0].text
    assert (
        complete(client, "Once", temperature=2, extra_body={"min_p": 1}).choices[0].text == greedy
    )


def test_errors_raise_the_clients_own_exceptions(client):
    with pytest.raises(openai.BadRequestError) as error:
        chat(client, [{"role": "user", "content": "word " * 9000}], stream=True)
    assert error.value.code == "context_length_exceeded" and "8192" in error.value.message
    with pytest.raises(openai.BadRequestError) as error:
        chat(client, response_format={"type": "json_schema", "json_schema": {"name": "x"}})
    assert error.value.type == "invalid_request_error"
    assert error.value.param == "response_format.json_schema.schema"
    with pytest.raises(openai.NotFoundError):
        client.embeddings.create(model="any", input="a")


def test_a_stream_that_is_closed_leaves_nothing_in_the_next_reply(client, server):
    before = chat(client).choices[0].message.content
    with chat(
        client, stream=True, max_completion_tokens=8000, extra_body={"ignore_eos": True}
    ) as s:
        next(s)
        wait_until(lambda: server.granted_slots() > 0, "a block is filled")
    server.wait_until_idle()
    assert chat(client).choices[0].message.content == before
