"""An agent's prompt grows by a call and its result in each turn. Only those are prefilled."""

import itertools

import pytest
from harness import unique_name

TASK = {"role": "user", "content": "Read every file."}
FUNCTION = {"name": "read", "parameters": {"type": "object"}}


def call_id(turn):
    return f"call_{turn}"


def result(turn):
    return " ".join(f"Line {line} of file {turn}." for line in range(3))


def chat_completions(server, turns, extra):
    messages = [TASK]
    for turn in range(turns):
        call = {"id": call_id(turn), "function": {"name": "read", "arguments": "{}"}}
        messages.append({"role": "assistant", "tool_calls": [call]})
        messages.append({"role": "tool", "tool_call_id": call_id(turn), "content": result(turn)})
    tools = [{"type": "function", "function": FUNCTION}]
    create = server.openai().chat.completions.create
    usage = create(model="m", messages=messages, tools=tools, max_tokens=2, **extra).usage
    return usage.prompt_tokens, usage.prompt_tokens_details.cached_tokens


def responses(server, turns, extra):
    items = [TASK]
    for turn in range(turns):
        call = {"call_id": call_id(turn)}
        items.append(call | {"type": "function_call", "name": "read", "arguments": "{}"})
        items.append(call | {"type": "function_call_output", "output": result(turn)})
    tools = [{"type": "function"} | FUNCTION]
    create = server.openai().responses.create
    usage = create(model="m", input=items, tools=tools, max_output_tokens=2, **extra).usage
    return usage.input_tokens, usage.input_tokens_details.cached_tokens


def messages(server, turns, extra):
    chat = [TASK]
    for turn in range(turns):
        call = {"type": "tool_use", "id": call_id(turn), "name": "read", "input": {}}
        answer = {"type": "tool_result", "tool_use_id": call_id(turn), "content": result(turn)}
        chat += [{"role": "assistant", "content": [call]}, {"role": "user", "content": [answer]}]
    tools = [{"name": "read", "input_schema": FUNCTION["parameters"]}]
    create = server.anthropic().messages.create
    usage = create(model="m", messages=chat, tools=tools, max_tokens=2, **extra).usage
    return usage.input_tokens + usage.cache_read_input_tokens, usage.cache_read_input_tokens


@pytest.mark.parametrize("api", [chat_completions, responses, messages])
def test_twenty_turns_prefill_only_what_is_new(server, api):
    extra = {"extra_body": {"cache_salt": unique_name()}}
    usages = [api(server, turns, extra) for turns in range(21)]
    assert usages[0][1] == 0
    assert usages[-1][0] > 1200, "it must reach progressive prefill"
    for (before, _), (_, cached) in itertools.pairwise(usages):
        assert cached == before // 32 * 32
