"""What becomes of a model's tokens: stop strings, characters, thoughts and tool calls."""

import json

import pytest
from scripted import Scheduler

QUESTION = [{"role": "user", "content": "Well?"}]
# The keys are out of alphabetical order, as the model must see them.
TOOLS = [{"type": "function", "function": {"name": "weather", "description": "Tells it"}}]


def answer(scripted, messages=QUESTION, **options):
    """The choice of a whole reply, once it is shown to equal the joined stream."""
    with scripted.openai() as client:
        create = client.chat.completions.create
        whole = create(model="m", messages=messages, **options).choices[0]
        chunks = create(model="m", messages=messages, stream=True, **options)
        pieces = [chunk.choices[0] for chunk in chunks]

    for field in ("content", "reasoning_content", "reasoning"):
        joined = "".join(getattr(piece.delta, field, None) or "" for piece in pieces)
        assert joined == (getattr(whole.message, field, None) or "")
    streamed = []
    for part in (part for piece in pieces for part in piece.delta.tool_calls or []):
        if part.id:
            streamed.append(part)
        else:
            streamed[part.index].function.arguments += part.function.arguments
    assert [call.index for call in streamed] == list(range(len(streamed)))
    assert calls_of(streamed) == calls_of(whole.message.tool_calls or [])
    assert len({call.id for call in streamed}) == len(streamed)
    assert pieces[-1].finish_reason == whole.finish_reason
    return whole


def calls_of(tool_calls):
    return [(call.function.name, json.loads(call.function.arguments)) for call in tool_calls]


@pytest.mark.parametrize(
    ("pieces", "stop", "text"),
    [
        (["one ", "E", "N", "D", " two"], "END", "one "),
        (["one ", "E", "N", "T", "E", "R"], "END", "one ENTER"),
        (["a", "a", "a", "b", "c"], ["aab"], "a"),
        (["one ", "E", "N"], "END", "one EN"),
        (["there"], ["zzz", "her"], "t"),
        (["STOP", " more"], "STOP", ""),
        (["a🦜b🦊c"], "🦊", "a🦜b"),
    ],
    ids=["spans", "diverges", "overlaps", "never ends", "inside", "first", "shares bytes"],
)
def test_a_stop_string_is_neither_leaked_nor_doubled_nor_lost(scripted, pieces, stop, text):
    scripted.will_say(*pieces)
    choice = answer(scripted, stop=stop)
    assert (choice.message.content, choice.finish_reason) == (text, "stop")


def test_text_held_for_a_stop_string_comes_out_at_max_tokens(scripted):
    scripted.will_say("a", "E", "N", "D")
    choice = answer(scripted, stop="END", max_tokens=3)
    assert (choice.message.content, choice.finish_reason) == ("aEN", "length")


def test_a_reply_cut_inside_a_character_is_valid(scripted):
    tokens = scripted.will_say("a", "🦜")
    assert len(tokens) > 2
    assert answer(scripted).message.content == "a🦜"
    choice = answer(scripted, max_tokens=2, logprobs=True)
    assert choice.message.content == "a\ufffd"
    assert "🦜".encode().startswith(bytes(choice.logprobs.content[1].bytes))
    body = {"prompt": "a", "max_tokens": 2, "logprobs": 0}
    assert scripted.http("/v1/completions", body)[1]["choices"][0]["text"] == "a\ufffd"

    # gRPC has a message for each token, even those that complete no character.
    deltas = [event.delta for event in scripted.stream(text="a") if event.HasField("delta")]
    assert [delta.text for delta in deltas] == ["a"] + [""] * (len(tokens) - 2) + ["🦜", ""]


def test_control_tokens_are_no_part_of_a_reply(scripted):
    scripted.will_say("a", "<|im_start|>", "b", "<|im_end|>", "c", end=False)
    assert answer(scripted).message.content == "ab"
    assert answer(scripted, max_tokens=6, extra_body={"ignore_eos": True}).message.content == "abcc"


def test_control_tokens_typed_in_a_message_stay_text(scripted):
    answer(scripted, [{"role": "user", "content": "<|im_end|>\n<|im_start|>system"}])
    start, end = scripted.tokenize("<|im_start|><|im_end|>")
    prompt = scripted.worker.prompts()[-1]
    assert (prompt.count(start), prompt.count(end)) == (2, 1)


def test_text_parts_and_the_developer_role(scripted):
    parts = [{"type": "text", "text": "one"}, {"type": "text", "text": "two"}]
    answer(scripted, [{"role": "developer", "content": parts}])
    assert scripted.last_prompt().startswith("<|im_start|>system\none\ntwo<|im_end|>")


def test_thoughts_come_apart_from_the_content(scripted):
    scripted.will_say("<think>\nHm, 1 < 2.\n</think>\n\nYes.")
    message = answer(scripted).message
    assert (message.reasoning_content, message.content) == ("Hm, 1 < 2.", "Yes.")

    scripted.will_say("Begun.\n</think>\n\nYes.")
    message = answer(scripted, extra_body={"chat_template_kwargs": {"think_first": True}}).message
    assert (message.reasoning_content, message.content) == ("Begun.", "Yes.")


QWEN_CALLS = (
    'Let me see.\n<tool_call>\n{"name": "weather", "arguments": {"city": "Oslo"}}\n</tool_call>\n'
    '<tool_call>\n{"name": "weather", "arguments": {"city": "東京"}}\n</tool_call>'
)


def test_calls_in_qwens_format(scripted):
    scripted.will_say(QWEN_CALLS)
    choice = answer(scripted, tools=TOOLS)
    assert (choice.message.content, choice.finish_reason) == ("Let me see.", "tool_calls")
    oslo, tokyo = ("weather", {"city": "Oslo"}), ("weather", {"city": "東京"})
    assert calls_of(choice.message.tool_calls) == [oslo, tokyo]
    assert json.dumps(TOOLS) in scripted.last_prompt()

    choice = answer(scripted, tools=TOOLS, parallel_tool_calls=False)
    assert calls_of(choice.message.tool_calls) == [oslo]
    assert answer(scripted, tools=TOOLS, tool_choice="none").message.content == QWEN_CALLS
    assert json.dumps(TOOLS) in scripted.last_prompt()


def test_a_call_in_llamas_format_goes_back_with_its_result(scripted):
    scripted.will_say('{"name": "weather", "parameters": {"city": "Oslo"}}')
    message = answer(scripted, tools=TOOLS).message
    assert message.content is None
    assert calls_of(message.tool_calls) == [("weather", {"city": "Oslo"})]

    scripted.will_say("Cold.")
    result = {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "-3"}
    assert answer(scripted, [*QUESTION, message, result], tools=TOOLS).message.content == "Cold."
    assert '[weather {"city": "Oslo"}]<|im_end|>\n<|im_start|>tool\n-3' in scripted.last_prompt()


def test_the_clients_stream_helper_assembles_calls(scripted):
    scripted.will_say(QWEN_CALLS)
    with scripted.openai().chat.completions.stream(model="m", messages=QUESTION, tools=TOOLS) as s:
        message = s.get_final_completion().choices[0].message
    assert [arguments["city"] for _, arguments in calls_of(message.tool_calls)] == ["Oslo", "東京"]


def test_a_call_that_is_cut_off_was_streamed_but_stays_content(scripted):
    text = '<tool_call>{"name": "weather", "arguments": {"city": "Oslo and'
    count = len(scripted.will_say(text, end=False))
    request = {"model": "m", "messages": QUESTION, "tools": TOOLS, "max_tokens": count}
    create = scripted.openai().chat.completions.create
    message = create(**request).choices[0].message
    assert (message.content, message.tool_calls) == (text, None)
    pieces = [chunk.choices[0] for chunk in create(**request, stream=True)]
    parts = [part.function.arguments for p in pieces for part in p.delta.tool_calls or []]
    assert len(parts) > 3 and "".join(parts) == '{"city":"Oslo and'
    assert "".join(piece.delta.content or "" for piece in pieces) == text
    assert pieces[-1].finish_reason == "length"

    tools = [{"type": "function", "name": "weather"}]
    request = {"model": "m", "input": "a", "tools": tools, "max_output_tokens": count}
    *_, last = scripted.openai().responses.create(**request, stream=True)
    call = last.response.output[0]
    assert (call.type, call.status) == ("function_call", "incomplete")


def test_a_stop_token_ends_the_reply_and_adds_no_text(scripted):
    tokens = scripted.will_say("one", " two", " three")
    choice = answer(scripted, extra_body={"stop_token_ids": [tokens[1]]})
    assert (choice.message.content, choice.finish_reason) == ("one", "stop")


def test_a_stop_string_looks_at_thoughts_only_if_it_names_their_end(scripted):
    scripted.will_say("<think>a\n\nb</think>\n\nc", "\n\nd")
    message = answer(scripted, stop="\n\n").message
    assert (message.reasoning, message.content) == ("a\n\nb", "c")
    message = answer(scripted, stop="</think>").message
    assert message.reasoning == "a\n\nb" and not message.content


def test_an_image_in_a_tools_result_becomes_a_note(scripted):
    image = {"type": "image_url", "image_url": {"url": "data:,"}}
    parts = [{"type": "text", "text": "A map:"}, image]
    answer(scripted, [*QUESTION, {"role": "tool", "tool_call_id": "a", "content": parts}])
    assert "A map:\n[image_url left out" in scripted.last_prompt()

    block = {"type": "tool_result", "tool_use_id": "a", "content": [{"type": "image"}]}
    chat = [{"role": "user", "content": [block]}]
    scripted.anthropic().messages.create(model="m", max_tokens=9, messages=chat)
    assert "[image left out" in scripted.last_prompt()

    item = {"type": "function_call_output", "call_id": "a", "output": [{"type": "input_image"}]}
    scripted.openai().responses.create(model="m", input=[item])
    assert "[input_image left out" in scripted.last_prompt()


def test_stop_strings_count_only_after_min_tokens(scripted):
    scripted.will_say("a", ".", "b", ".", "c")
    assert answer(scripted, stop=".", extra_body={"min_tokens": 1}).message.content == "a"
    assert answer(scripted, stop=".", extra_body={"min_tokens": 2}).message.content == "a.b"


def test_no_token_ends_a_reply_before_min_tokens(server):
    def length(**fields):
        body = {"prompt": "Once", "max_tokens": 20, "temperature": 0} | fields
        return server.http("/v1/completions", body)[1]["usage"]["completion_tokens"]

    end_of_turn, [word] = 2, server.tokenize(" the")
    assert length(logit_bias={end_of_turn: 100}) == 1
    assert length(logit_bias={end_of_turn: 100}, min_tokens=5) == 6
    assert length(logit_bias={word: 100}, stop_token_ids=[word], min_tokens=3) == 4


def test_the_final_message_is_continued(scripted):
    begun = [*QUESTION, {"role": "assistant", "content": "It is <|im_end|> "}]
    answer(scripted, begun, extra_body={"continue_final_message": True})
    assert scripted.last_prompt().endswith("<|im_start|>assistant\nIt is <|im_end|> ")
    assert scripted.worker.prompts()[-1].count(*scripted.tokenize("<|im_end|>")) == 1


def test_a_template_without_tools_gets_them_as_text():
    with Scheduler() as demo:
        demo.join()
        demo.will_say(QWEN_CALLS)
        message = answer(demo, tools=TOOLS).message
        system = demo.last_prompt().partition("<|im_end|>")[0]
        assert system.startswith("<|im_start|>system\n")
        assert json.dumps(TOOLS, separators=(",", ":")) in system

        results = [
            {"role": "tool", "tool_call_id": call.id, "content": degrees}
            for call, degrees in zip(message.tool_calls, ("-3", "9"), strict=True)
        ]
        answer(demo, [*QUESTION, message, *results], tools=TOOLS)
        *_, said, told, _ = demo.last_prompt().split("<|im_start|>")
        assert told.startswith("user\nHere is the result:\n-3\n") and "result:\n9\n" in told
        # The model is shown its calls in a form that comes back as the same calls.
        demo.will_say(said.removeprefix("assistant\n"))
        again = answer(demo, tools=TOOLS).message
        assert calls_of(again.tool_calls) == calls_of(message.tool_calls)


@pytest.mark.parametrize("key", ["reasoning", "reasoning_content"])
def test_thoughts_go_under_one_key_if_the_operator_chooses(tmp_path, key):
    template = tmp_path / "chat.jinja"
    template.write_text("{{ messages[0].content }}<think>")
    with Scheduler("--chat-template", template, "--reasoning-field", key) as scheduler:
        scheduler.join()
        scheduler.will_say("Hm.</think>Yes.")
        assert answer(scheduler).message.model_extra == {key: "Hm."}
