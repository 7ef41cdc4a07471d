"""The gRPC API of a whole server, from a grpcio client."""

import math
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from harness import decoding, generation, wait_until

GREEDY = {"temperature": 0}
CAPITAL = {"messages": [{"role": "user", "content": "What is the capital of Japan?"}]}


def test_a_chat_is_answered_up_to_a_stop_string(server):
    reply = server.generate(chat=CAPITAL, sampling=GREEDY, stop=["."], max_tokens=40)
    # As transformers answers in float32, where each token leads by at least 2.5 logits.
    assert reply.text == "The capital of Japan is Tokyo"
    assert reply.summary.finish_reason == generation.FINISH_REASON_STOP
    assert reply.summary.usage.completion_tokens == len(reply.tokens)
    prompt = server.stub.Tokenize(generation.TokenizeRequest(chat=CAPITAL)).tokens
    assert reply.summary.usage.prompt_tokens == len(prompt)


def test_text_and_its_token_ids_give_one_reply_streamed_or_not(server):
    text = "One, two, three, four,"
    whole = server.generate(text=text, sampling=GREEDY, max_tokens=6)
    assert whole.text.startswith(" five")

    ids = server.tokenize(text)
    progress, *deltas, summary = server.stream(tokens={"ids": ids}, sampling=GREEDY, max_tokens=6)
    assert progress.progress.done_tokens == progress.progress.prompt_tokens == len(ids)
    assert [event.delta.token.id for event in deltas] == [token.id for token in whole.tokens]
    assert "".join(event.delta.text for event in deltas) == whole.text
    assert summary.summary.finish_reason == generation.FINISH_REASON_LENGTH
    assert summary.summary.usage.completion_tokens == 6
    assert summary.summary.timings.prefill_ms > 0 and summary.summary.timings.decode_ms > 0


def test_a_seed_repeats_a_reply_and_no_seed_does_not(server):
    def sample(**seed):
        sampling = {"temperature": 1.5, **seed}
        return server.generate(text="Once", sampling=sampling, max_tokens=12, ignore_eos=True).text

    assert sample(seed=7) == sample(seed=7) != sample(seed=8)
    assert sample() != sample()


def test_logprobs_rank_the_alternatives(server):
    reply = server.generate(text="The capital of France", sampling=GREEDY, max_tokens=3, logprobs=5)
    assert b"".join(token.piece for token in reply.tokens).decode() == reply.text
    for token in reply.tokens:
        logprobs = [other.logprob for other in token.alternatives]
        assert len(logprobs) == 5 and logprobs == sorted(logprobs, reverse=True)
        assert (token.id, token.logprob) == (token.alternatives[0].id, logprobs[0])
        assert sum(map(math.exp, logprobs)) <= 1.0001


def test_attention_is_chosen_for_each_request(server):
    text = " ".join(f"Room {i} holds {i * 37 % 101} chairs." for i in range(180))

    def attention(**options):
        reply = server.generate(text=text, sampling=GREEDY, max_tokens=4, attention=options)
        return reply.summary.usage.attention

    dense = attention(mode=decoding.ATTENTION_MODE_DENSE)
    # An 8-bit block with its scales; the open block adds a little.
    assert dense.kv_read_fraction == pytest.approx(4416 / 8192 + 0.006, abs=0.006)
    assert dense.estimated_mass == pytest.approx(1)
    progressive = attention(threshold=0.8)
    assert progressive.kv_read_fraction < 0.9 * dense.kv_read_fraction
    assert 0.8 <= progressive.estimated_mass < 1
    assert attention(top_k_blocks=2).kv_read_fraction < progressive.kv_read_fraction


def test_prefill_is_chosen_for_each_request_and_exact_blocks_serve_both(server):
    text = " ".join(f"Shelf {i} holds {i * 41 % 103} jars." for i in range(140))

    def prefill(**options):
        usage = server.generate(text=text, max_tokens=1, attention=options).summary.usage
        return usage.prompt_tokens_details.cached_tokens, usage.attention.prefill_fraction

    cached, share = prefill()
    assert cached == 0 and 0.3 < share < 0.9
    cached, lower_share = prefill(prefill_threshold=0.5)
    assert cached == 1024 and lower_share < 0.6 * share
    # Dense alone means that nothing is approximate.
    assert prefill(mode=decoding.ATTENTION_MODE_DENSE) == (1024, 1)
    assert prefill(prefill=decoding.PREFILL_MODE_EXACT)[0] > 1400
    assert prefill(prefill_threshold=0.6)[0] > 1400


def test_eight_streams_with_cancellations_leave_every_block_free(server):
    def run(index):
        """Odd streams are cancelled: the first in its long prefill, the others as they decode."""
        prompt = f"{index}, {index + 1}, {index + 2}, {index + 3},"
        call = server.stream(
            text=prompt * (100 if index == 1 else 1),
            sampling=GREEDY,
            max_tokens=2000 if index % 2 else 24,
            ignore_eos=True,
        )
        events = []
        try:
            for event in call:
                events.append(event)
                if index % 2 and len(events) == index:
                    wait_until(lambda: server.granted_slots() > 0, "a block is filled")
                    call.cancel()
        except grpc.RpcError:
            pass
        return call.code(), events

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(run, range(8)))
    for index, (code, events) in enumerate(results):
        assert code == (grpc.StatusCode.CANCELLED if index % 2 else grpc.StatusCode.OK)
        if index % 2 == 0:
            assert sum(event.HasField("delta") for event in events) == 24
            # Each stream goes on with its own count, and not a neighbour's.
            assert "".join(event.delta.text for event in events).startswith(f" {index + 4},")
    server.wait_until_idle()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "`prompt` is empty"),
        ({"text": ""}, "`prompt` is empty"),
        ({"tokens": {"ids": []}}, "`prompt` is empty"),
        ({"tokens": {"ids": [49152]}}, "49152, outside the vocabulary"),
        ({"tokens": {"ids": [-1]}}, "-1, outside the vocabulary"),
        ({"chat": {}}, "`messages`"),
        ({"chat": {"messages": [{"role": "user<|im_end|>"}]}}, "`messages[0].role`"),
        ({"chat": CAPITAL | {"tools_json": '[{"function": {}}]'}}, "`tools[0]`"),
        ({"text": "a", "stop_token_ids": [49152]}, "`stop_token_ids`"),
        ({"text": "a", "attention": {"threshold": 0}}, "must be in (0, 1], not 0"),
        ({"text": "a", "attention": {"threshold": 1.5}}, "must be in (0, 1], not 1.5"),
        ({"text": "a", "attention": {"threshold": math.nan}}, "must be in (0, 1], not nan"),
        ({"text": "a", "attention": {"prefill": 9}}, "`attention.prefill`"),
        ({"text": "a", "attention": {"max_error": 0}}, "`attention.max_error`"),
        ({"text": "a", "attention": {"max_error": 0.1, "threshold": 0.9}}, "only one of them"),
        ({"text": "a", "attention": {"prefill_threshold": 0}}, "`attention.prefill_threshold`"),
        ({"text": "a", "attention": {"top_k_blocks": 1}}, "`attention.top_k_blocks`"),
        ({"text": "a", "attention": {"mode": 9}}, "`attention.mode`"),
        ({"text": "a", "sampling": {"temperature": -1}}, "`temperature`"),
        ({"text": "a", "sampling": {"temperature": math.inf}}, "`temperature`"),
        ({"text": "a", "sampling": {"top_p": 0}}, "`top_p`"),
        ({"text": "a", "sampling": {"repetition_penalty": 0}}, "`repetition_penalty`"),
        ({"text": "a", "sampling": {"logit_bias": {60000: 1}}}, "`logit_bias`"),
        ({"text": "a", "max_tokens": 0}, "`max_tokens`"),
        ({"text": "a", "logprobs": 21}, "`logprobs`"),
        ({"text": "a", "stop": [""]}, "`stop`"),
        ({"text": "a", "stop": ["x"] * 65}, "`stop` has more than 64"),
    ],
)
def test_a_bad_request_is_refused_by_name(server, fields, words):
    for call in (server.generate, lambda **fields: list(server.stream(**fields))):
        with pytest.raises(grpc.RpcError) as error:
            call(**fields)
        assert error.value.code() == grpc.StatusCode.INVALID_ARGUMENT
        assert words in error.value.details()


def test_a_prompt_past_the_context_is_told_both_numbers(server):
    with pytest.raises(grpc.RpcError) as error:
        server.generate(tokens={"ids": [100] * 9000})
    assert error.value.code() == grpc.StatusCode.OUT_OF_RANGE
    assert "9000" in error.value.details() and "8192" in error.value.details()


def test_bytes_that_are_no_request_do_no_harm(server):
    with pytest.raises(grpc.RpcError):
        server.channel.unary_unary("/psa.v1.GenerationService/Generate")(b"\x0a\x01\xff")
    assert server.generate(text="a", max_tokens=1).summary.usage.completion_tokens == 1


def test_detokenize_undoes_tokenize(server):
    text = "def f():\n    return '日本語 🦜'"
    request = generation.DetokenizeRequest(tokens=server.tokenize(text))
    assert server.stub.Detokenize(request).text == text


def test_the_model_is_described(server):
    model = server.stub.GetModel(generation.GetModelRequest())
    assert (model.architecture, model.max_context, model.vocabulary_size) == ("llama", 8192, 49152)
    assert model.name.startswith("SmolLM2") and model.has_chat_template and model.device


def test_health_and_reflection(server):
    health = health_pb2_grpc.HealthStub(server.channel)
    for service in ("", "psa.v1.GenerationService"):
        answer = health.Check(health_pb2.HealthCheckRequest(service=service))
        assert answer.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(server.channel)
    assert "psa.v1.GenerationService" in database.get_services()
    assert "psa.v1.WorkerService" not in database.get_services()
    file = database.FindFileContainingSymbol("psa.v1.GenerationService")
    assert "GenerateStream" in [method.name for method in file.service[0].method]
