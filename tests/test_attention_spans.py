"""`attention_spans`: where in the prompt a reply looked."""

import json

import pytest

FILLER = [f"Sentence {i} of the café's log is about nothing 🦙 at all." for i in range(170)]
NEEDLE = "The pass key is 48213. Remember it: 48213."
QUESTION = "What is the pass key?"


def chat(sentences, at):
    document = " ".join([*FILLER[:at], NEEDLE, *FILLER[at:sentences]])
    return [
        {"role": "system", "content": "Answer from the document."},
        {"role": "user", "content": f"{document}\n\n{QUESTION}"},
        {"role": "assistant", "content": "The pass key is"},
    ]


def ask(server, messages, **fields):
    body = {"messages": messages, "continue_final_message": True, "temperature": 0}
    status, reply = server.http("/v1/chat/completions", body | {"max_tokens": 8} | fields)
    assert status == 200, reply
    return reply["choices"][0]


# The shorter prompt is read densely.
@pytest.mark.parametrize(("sentences", "at"), [(40, 11), (120, 70)])
def test_the_heaviest_spans_have_the_answer_and_change_no_token(server, sentences, at):
    messages = chat(sentences, at)
    plain = ask(server, messages)
    choice = ask(server, messages, attention_spans=True)
    assert "attention_spans" not in plain and choice["message"] == plain["message"]
    assert "48213" in choice["message"]["content"]

    spans = choice["attention_spans"]
    for span in spans:
        assert messages[span["message"]]["content"][span["start"] : span["end"]] == span["text"]
    weights = [span["weight"] for span in spans]
    assert weights == sorted(weights, reverse=True) and sum(weights) == pytest.approx(1)
    answer = messages[1]["content"].index("48213")
    assert any(span["start"] <= answer < span["end"] for span in spans[:3])


def test_every_api_has_them(server):
    text = chat(20, 5)[1]["content"]
    fields = {"attention_spans": True, "temperature": 0, "ignore_eos": True}
    user = [{"role": "user", "content": text}]
    message = fields | {"messages": user, "max_tokens": 4}
    found = [
        server.http("/v1/completions", fields | {"prompt": text})[1]["choices"][0],
        server.http("/v1/responses", fields | {"input": text, "max_output_tokens": 16})[1],
        server.http("/v1/messages", message)[1],
    ]
    for path in ["/v1/messages", "/v1/chat/completions"]:
        lines = server.send(path, message | {"stream": True}).getresponse().read().splitlines()
        [event] = [json.loads(line[6:]) for line in lines if b"attention_spans" in line]
        found.append(event.get("choices", [event])[0])
    for holder in found:
        span = holder["attention_spans"][0]
        assert text[span["start"] : span["end"]] == span["text"]
    reply = server.generate(text=text, max_tokens=4, ignore_eos=True, attention_spans=True)
    assert reply.summary.attention_spans.spans[0].text in text


@pytest.mark.sanitized
def test_the_first_block_and_the_template_are_left_out(scripted):
    # A block ends inside most of these characters, and the messages repeat each other.
    messages = [{"role": role, "content": "🦙é " * 60} for role in ["user", "assistant", "user"]]
    tokens = scripted.http("/tokenize", {"messages": messages})[1]["tokens"]
    blocks = [tokens[at : at + 32] for at in range(0, len(tokens) - 31, 32)]
    scripted.worker.block_weights = dict.fromkeys(range(len(blocks) + 5), 1)
    try:
        body = {"messages": messages, "attention_spans": True}
        spans = scripted.http("/v1/chat/completions", body)[1]["choices"][0]["attention_spans"]
    finally:
        scripted.worker.block_weights = {}
    control = set(scripted.tokenize("<|im_start|><|im_end|>"))
    assert len(spans) == sum(not control & set(block) for block in blocks[1:]) > 12
    assert {span["message"] for span in spans} == {0, 1, 2}
    places = [(span["message"], span[edge]) for span in spans for edge in ["start", "end"]]
    assert places == sorted(places)
    for span in spans:
        assert messages[span["message"]]["content"][span["start"] : span["end"]] == span["text"]
