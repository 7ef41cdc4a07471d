"""OpenAI's Responses API, through the official client."""

import json

import openai
import pytest
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import TypeAdapter
from scripted import Scheduler

pytestmark = pytest.mark.sanitized

SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}}
TOOLS = [{"type": "function", "name": "weather", "description": "Tells it", "parameters": SCHEMA}]
CALL = '<tool_call>{"name": "weather", "arguments": {"city": "%s"}}</tool_call>'
EVENT = TypeAdapter(ResponseStreamEvent)


def text_of(item):
    if item.type == "custom_tool_call":
        return item.input
    return item.arguments if item.type == "function_call" else item.content[0].text


def respond(scripted, input="Well?", **options):
    """A whole response, once both it and the stream fit the client's types and agree."""
    client = scripted.openai().responses
    whole = client.create(model="m", input=input, **options)
    Response.model_validate(whole.to_dict())
    events = list(client.create(model="m", input=input, stream=True, **options))
    joined = {}
    for number, event in enumerate(events):
        assert EVENT.validate_python(event.to_dict()).sequence_number == number
        if event.type.endswith(".delta"):
            joined[event.item_id] = joined.get(event.item_id, "") + event.delta

    assert events[-1].type == f"response.{whole.status}"
    output = events[-1].response.output
    assert [event.item for event in events if event.type == "response.output_item.done"] == output
    streamed = [(item.type, joined.get(item.id, "")) for item in output]
    assert streamed == [(item.type, text_of(item)) for item in whole.output]
    assert events[-1].response.usage == whole.usage
    return whole


def test_a_plain_answer(scripted):
    tokens = scripted.will_say("Cold", " today.")
    response = respond(scripted, instructions="Be brief.", temperature=0.5)
    assert (response.output_text, response.status) == ("Cold today.", "completed")
    assert response.usage.output_tokens == len(tokens) + 1
    assert response.usage.input_tokens == len(scripted.worker.prompts()[-1])
    assert scripted.worker.starts()[-1].sampling.temperature == 0.5
    assert scripted.last_prompt().startswith(
        "<|im_start|>system\nBe brief.<|im_end|>\n<|im_start|>user\nWell?<|im_end|>"
    )


def test_an_answer_that_is_cut_off_or_empty(scripted):
    scripted.will_say("a", "b", "c")
    response = respond(scripted, max_output_tokens=2)
    assert (response.output_text, response.output[0].status) == ("ab", "incomplete")
    assert response.incomplete_details.reason == "max_output_tokens"
    scripted.will_say()
    assert [text_of(item) for item in respond(scripted).output] == [""]


def test_thoughts_and_calls_go_back_as_they_came(scripted):
    thought = scripted.will_say("<think>Hm")
    scripted.will_say("<think>Hm", "</think>Looking.", CALL % "Oslo", CALL % "東京")
    first = respond(scripted, tools=TOOLS)
    assert [(item.type, text_of(item)) for item in first.output] == [
        ("reasoning", "Hm"),
        ("message", "Looking."),
        ("function_call", '{"city":"Oslo"}'),
        ("function_call", '{"city":"東京"}'),
    ]
    assert first.usage.output_tokens_details.reasoning_tokens == len(thought)
    assert len(respond(scripted, tools=TOOLS, parallel_tool_calls=False).output) == 3

    results = [
        {"type": "function_call_output", "call_id": call.call_id, "output": output}
        for call, output in zip(
            first.output[2:], ("-3", [{"type": "input_text", "text": "9"}]), strict=True
        )
    ]
    respond(scripted, [{"role": "user", "content": "Well?"}, *first.output, *results], tools=TOOLS)
    function = {"name": "weather", "description": "Tells it", "parameters": SCHEMA}
    assert scripted.last_prompt() == (
        f"<|im_start|>system\nTools: {json.dumps([{'type': 'function', 'function': function}])}"
        "<|im_end|>\n<|im_start|>user\nWell?<|im_end|>\n<|im_start|>assistant\nLooking."
        '[weather {"city": "Oslo"}][weather {"city": "東京"}]<|im_end|>\n'
        "<|im_start|>tool\n-3<|im_end|>\n<|im_start|>tool\n9<|im_end|>\n<|im_start|>assistant\n"
    )


PATCH = {
    "type": "custom",
    "name": "patch",
    "format": {"type": "grammar", "syntax": "lark", "definition": "start: /.+/"},
}
MAPS = {"type": "namespace", "name": "mcp__maps", "description": "Of places", "tools": TOOLS}


def test_tools_in_a_namespace_and_custom_tools_go_back_as_they_came(scripted):
    written = '<tool_call>{"name": "patch", "arguments": {"input": "a\\n\\"b"}}</tool_call>'
    scripted.will_say(CALL.replace("weather", "mcp__maps__weather") % "Oslo", written)
    response = respond(scripted, tools=[MAPS, PATCH])
    weather, patch = response.output
    assert (weather.namespace, weather.name) == ("mcp__maps", "weather")
    assert (patch.type, patch.name, patch.input) == ("custom_tool_call", "patch", 'a\n"b')
    assert [tool.type for tool in response.tools] == ["namespace", "custom"]
    for shown in "mcp__maps__weather", "Of places", "start: /.+/":
        assert shown in scripted.last_prompt()

    done = {"type": "custom_tool_call_output", "call_id": patch.call_id, "output": "Done"}
    respond(scripted, [{"role": "user", "content": "a"}, weather, patch, done], tools=[MAPS, PATCH])
    assert (
        '[mcp__maps__weather {"city": "Oslo"}][patch {"input": "a\\n\\"b"}]<|im_end|>\n'
        "<|im_start|>tool\nDone"
    ) in scripted.last_prompt()


def test_what_codex_reads(scripted):
    create = scripted.openai().responses.create
    *_, last = create(model="m", input="a " * 9000, stream=True)
    assert (last.type, last.response.error.code) == ("response.failed", "context_length_exceeded")
    with pytest.raises(openai.BadRequestError, match="too long"):
        create(model="m", input="a " * 9000)
    with pytest.raises(openai.BadRequestError, match="store: false"):
        create(model="m", input=[{"type": "item_reference", "id": "a"}])
    assert scripted.http("/v1/models")[1]["models"] == []

    scripted.will_say(CALL % "Oslo")
    events = create(model="m", input="a", tools=TOOLS, stream=True)
    [done] = [event for event in events if event.type == "response.function_call_arguments.done"]
    assert done.name == "weather"


def test_the_clients_stream_helper(scripted):
    scripted.will_say("<think>Hm</think>Looking.", CALL % "Oslo")
    with scripted.openai().responses.stream(model="m", input="Well?", tools=TOOLS) as stream:
        response = stream.get_final_response()
    assert (response.output_text, response.output[2].name) == ("Looking.", "weather")


def test_there_is_one_system_message_and_only_functions_are_offered(scripted):
    messages = [{"role": "developer", "content": "two"}, {"role": "user", "content": "a"}]
    response = respond(scripted, messages, instructions="one", tools=[{"type": "web_search"}])
    assert response.tools == []
    assert scripted.last_prompt().startswith("<|im_start|>system\none\ntwo<|im_end|>")


@pytest.mark.parametrize(
    ("fields", "param"),
    [
        ({"previous_response_id": "resp-1"}, "previous_response_id"),
        ({"background": True}, "background"),
        ({"include": ["message.output_text.logprobs"]}, "include[0]"),
        ({"extra_body": {"mirostat": 2}}, "mirostat"),
        ({"tools": [MAPS, PATCH | {"name": "mcp__maps__weather"}]}, "tools[1].name"),
        ({"truncation": "auto"}, "truncation"),
        ({"text": {"format": {"type": "grammar"}}}, "text.format.type"),
        ({"tool_choice": "required"}, "tool_choice"),
        ({"tools": [{"type": "function"}]}, "tools[0].name"),
        ({"max_output_tokens": 0}, "max_output_tokens"),
        ({"input": []}, "input"),
        ({"input": [{"type": "item_reference", "id": "a"}]}, "input[0]"),
        ({"input": [{"role": "tool", "content": "a"}]}, "input[0].role"),
        (
            {"input": [{"role": "user", "content": [{"type": "input_image"}]}]},
            "input[0].content[0]",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_field_gets_a_400_that_names_it(scripted, fields, param):
    with pytest.raises(openai.BadRequestError) as refusal:
        scripted.openai().responses.create(**{"model": "m", "input": "a"} | fields)
    assert refusal.value.param == param


def test_a_stream_that_loses_its_worker_ends_as_failed():
    with Scheduler("--worker-wait", 0) as scheduler:
        scheduler.join().pause()
        stream = scheduler.openai().responses.create(model="m", input="a", stream=True)
        scheduler.worker.call.cancel()
        events = [EVENT.validate_python(event.to_dict()) for event in stream]
    assert (events[0].type, events[-1].type) == ("response.created", "response.failed")
    assert "worker" in events[-1].response.error.message
