"""Schemas, regexes, choices and grammars, and calls that are held to a tool's schema."""

import contextlib
import json
import os
import random
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Literal

import grpc
import jsonschema
import openai
import pydantic
import pytest
from harness import REPO, Server, signs_of, tiny_model, wait_until
from random_schemas import random_schema
from scripted import Scheduler, read_stream

QUESTION = [{"role": "user", "content": "Describe the capital of Japan, in JSON."}]
CHAT = "/v1/chat/completions"


class Cat(pydantic.BaseModel):
    kind: Literal["cat"]


class Dog(pydantic.BaseModel):
    kind: Literal["dog"]


class City(pydantic.BaseModel):
    name: str = pydantic.Field(max_length=20)
    coastal: bool
    rank: int | None = pydantic.Field(ge=1, le=9)
    mascot: Annotated[Cat | Dog, pydantic.Field(discriminator="kind")]


def tool(name, schema, **more):
    return {"type": "function", "function": {"name": name, "parameters": schema, **more}}


def schema_format(schema):
    return {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}


def ask(server, **fields):
    status, answer = server.http(CHAT, {"messages": QUESTION, "max_tokens": 200} | fields)
    assert status == 200, (answer, fields)
    return answer["choices"][0]


def test_the_clients_parse_replies(server):
    client, options = server.openai(), {"model": "m", "temperature": 0}
    chat = client.chat.completions.parse(messages=QUESTION, response_format=City, **options)
    response = client.responses.parse(input=QUESTION, text_format=City, **options)
    message = server.anthropic().messages.parse(
        model="m",
        max_tokens=200,
        messages=QUESTION,
        output_format=Cat,
        extra_body={"temperature": 0},
    )
    assert isinstance(chat.choices[0].message.parsed, City)
    assert response.output_parsed == chat.choices[0].message.parsed
    assert message.parsed_output == Cat(kind="cat")


def test_each_api_can_demand_a_call(server):
    client, options = server.openai(), {"model": "m", "temperature": 0}
    schema = Dog.model_json_schema()
    chat = client.chat.completions.parse(
        messages=QUESTION,
        tools=[openai.pydantic_function_tool(model) for model in (Cat, City)],
        tool_choice={"type": "function", "function": {"name": "City"}},
        **options,
    )
    [call] = chat.choices[0].message.tool_calls
    assert isinstance(call.function.parsed_arguments, City)
    for choice in ["required", {"type": "function", "name": "f"}]:
        [item] = client.responses.create(
            input=QUESTION,
            tools=[{"type": "function", "name": "f", "parameters": schema}],
            tool_choice=choice,
            parallel_tool_calls=False,
            **options,
        ).output
        assert (item.name, json.loads(item.arguments)) == ("f", {"kind": "dog"})
    for choice in [{"type": "any"}, {"type": "tool", "name": "f"}]:
        [block] = (
            server.anthropic()
            .messages.create(
                model="m",
                max_tokens=200,
                messages=QUESTION,
                tools=[{"name": "f", "input_schema": schema}],
                tool_choice=choice | {"disable_parallel_tool_use": True},
            )
            .content
        )
        assert (block.name, block.input) == ("f", {"kind": "dog"})


def test_every_finished_reply_is_valid(server):
    def finishes(seed):
        schema = random_schema(random.Random(seed))
        options = {"seed": seed, "temperature": 1.2, "max_tokens": 80}
        if seed % 3 == 0:
            tools = [tool("f", schema, strict=True)]
            choice = ask(
                server, tools=tools, tool_choice="required", parallel_tool_calls=False, **options
            )
        else:
            choice = ask(server, **schema_format(schema), **options)
        if choice["finish_reason"] == "length":
            return False
        message = choice["message"]
        text = message["content"] if seed % 3 else message["tool_calls"][0]["function"]["arguments"]
        jsonschema.validate(json.loads(text), schema)
        return True

    with ThreadPoolExecutor(16) as pool:
        assert sum(pool.map(finishes, range(300))) >= 200


@pytest.mark.parametrize(
    ("fields", "pattern"),
    [
        ({"structured_outputs": {"regex": r"\d{3}-[a-c]"}}, r"\d{3}-[a-c]"),
        ({"guided_regex": "é{1,3}x"}, "é{1,3}x"),
        ({"structured_outputs": {"choice": ["a.b", "(c"]}}, r"a\.b|\(c"),
        ({"guided_choice": ["<|im_start|>"]}, r"<\|im_start\|>"),
        ({"grammar": 'root ::= d "+" d\nd ::= [0-9]'}, r"\d\+\d"),
        ({"structured_outputs": {"grammar": 'root ::= "x"{2}'}}, "xx"),
        ({"guided_json": '{"type": "null"}'}, "null"),
        ({"json_schema": {"type": "boolean"}}, "true|false"),
        ({"response_format": {"type": "json_object", "schema": {"const": 7}}}, "7"),
        ({"guided_regex": "ab", "min_tokens": 9}, "ab"),
        ({"guided_regex": "ab", "ignore_eos": True}, "ab"),
        ({"guided_regex": "ab", "logit_bias": {"100": 100}, "top_k": 1}, "ab"),
    ],
)
def test_the_fields_of_other_servers(server, fields, pattern):
    options = {"seed": 1, "max_tokens": 20} | fields
    assert re.fullmatch(pattern, ask(server, **options)["message"]["content"])
    answer = server.http("/v1/completions", {"prompt": "So:"} | options)[1]
    assert re.fullmatch(pattern, answer["choices"][0]["text"])


def test_any_object_may_have_keys(server):
    bias = {token: -100 for text in ("{}", "}", " }") for token in server.tokenize(text)}
    choice = ask(
        server,
        response_format={"type": "json_object"},
        logit_bias=bias,
        max_tokens=16,
        temperature=0,
    )
    assert re.match(r'{\s*"', choice["message"]["content"])


def test_padding_ends_unless_the_grammar_demands_it(server):
    [space] = server.tokenize(" ")
    options = {"logit_bias": {space: 100}, "temperature": 0}
    schema = {"type": "array", "maxItems": 0}
    assert json.loads(ask(server, json_schema=schema, **options)["message"]["content"]) == []
    assert ask(server, guided_regex=" {20}x", **options)["message"]["content"] == " " * 20 + "x"


def test_a_bounded_string_has_no_raw_control_character(server):
    [tab] = server.tokenize("\t")
    schema = {"type": "string", "minLength": 3, "maxLength": 3}
    text = ask(server, json_schema=schema, logit_bias={tab: 100})["message"]["content"]
    assert len(json.loads(text)) == 3


@pytest.mark.sanitized
@pytest.mark.parametrize(
    ("reply", "words"),
    [('{"n": 7}', "breaks its schema's `maximum`"), ('{"n": }', "is not JSON")],
)
def test_a_reply_that_escapes_its_grammar_is_no_success(scripted, reply, words):
    schema = {"properties": {"n": {"type": "integer", "maximum": 5}}}
    scripted.will_say(reply)
    status, answer = scripted.http(CHAT, {"messages": QUESTION} | schema_format(schema))
    assert status == 500 and words in answer["error"]["message"]
    assert words in read_stream(scripted.open_stream(json_schema=schema))[1]
    assert ask(scripted, **schema_format(schema), stop=":")["finish_reason"] == "stop"


@pytest.mark.sanitized
def test_only_a_strict_tools_calls_are_checked(scripted):
    scripted.will_say('<tool_call>{"name": "f", "arguments": {}}</tool_call>')
    for strict, expected in [(True, 500), (False, 200)]:
        tools = [tool("f", {"required": ["x"]}, strict=strict)]
        body = {"messages": QUESTION, "tools": tools, "tool_choice": "required"}
        assert scripted.http(CHAT, body)[0] == expected


def test_over_grpc(server):
    reply = server.generate(text="So:", structured_output={"choice": {"texts": ["up", "down"]}})
    assert reply.text in ("up", "down")
    tools = json.dumps([tool("now", None)])
    chat = {"messages": QUESTION, "tools_json": tools, "tool_choice": {"name": "now"}}
    assert [call.arguments_json for call in server.generate(chat=chat).tool_calls] == ["{}"]
    with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT(.|\n)*cannot compile"):
        server.generate(text="So:", structured_output={"regex": "("})


def test_a_tool_that_is_not_strict_may_have_any_schema(server):
    odd = {"type": "array", "items": {"const": 1}, "maxItems": 1, "uniqueItems": True}
    schema = {"properties": {"x": odd}, "required": ["x"], "not": {"required": ["y"]}}
    choice = ask(server, tools=[tool("f", schema)], tool_choice={"type": "tool", "name": "f"})
    assert choice["message"]["tool_calls"][0]["function"]["arguments"] in ('{"x":[]}', '{"x":[1]}')


@pytest.mark.sanitized
@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (schema_format({"items": {"not": {}}}), "`not` at #/items"),
        (schema_format({"type": "array", "uniqueItems": True}), "`uniqueItems`"),
        (schema_format({"anyOf": [{}], "required": ["a"]}), "beside `anyOf`"),
        (schema_format({"allOf": [{}, {}]}), "`allOf`"),
        (schema_format({"minimum": 1}), "`minimum`"),
        (schema_format({"oneOf": [{"type": "integer"}, {"type": "number"}]}), "oneOf"),
        (schema_format({"type": "number", "multipleOf": 0.5}), "multipleOf"),
        (schema_format({"pattern": "a{4}", "maxLength": 3}), "maxLength, allows no value"),
        (schema_format({"$ref": "other.json"}), "other.json"),
        (schema_format({"type": "text"}), "text"),
        (schema_format({"properties": 5, "required": ["a"]}), "`required`"),
        (schema_format({"properties": {"a": {"required": [5]}}}), "cannot compile"),
        (schema_format(5), "must be a JSON schema"),
        (schema_format({"const": "x" * (1 << 20)}), "more than 1 MiB"),
        ({"tools": [tool("f", {"if": {}}, strict=True)]}, "`tools[0]` has the keyword `if`"),
        ({"tools": [tool("f", {})], "tool_choice": {"type": "tool", "name": "g"}}, 'names "g"'),
        ({"guided_regex": "(?=a)b"}, "Lookahead"),
        ({"guided_choice": []}, "is empty"),
        ({"grammar": "root ::= missing"}, "missing"),
        ({"grammar": "root ::= " + "(" * 200_000}, "cannot compile"),
        ({"guided_regex": "a", "guided_choice": ["a"]}, "cannot go with"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_supported_is_named_before_a_stream_begins(scripted, fields, words):
    status, answer = scripted.http(CHAT, {"messages": QUESTION, "stream": True} | fields)
    assert status == 400 and words in answer["error"]["message"]


@pytest.mark.sanitized
def test_requests_pass_those_whose_grammars_compile(scripted):
    slow = {"messages": QUESTION, "guided_regex": "(.{1,99}a){1,99}" * 3000}
    waiting = [scripted.send(CHAT, slow | {"seed": seed}) for seed in range(8)]
    assert ask(scripted)["message"]["content"] == "Fine."
    for connection in waiting:
        connection.sock.setblocking(False)
        with pytest.raises(BlockingIOError):
            connection.sock.recv(1)
        connection.close()


FAMILIES = json.loads((REPO / "tests/testdata/tool_calls.json").read_text())["replies"]
ARGUMENTS = {
    "properties": {
        "text": {"type": "string", "pattern": '^(?!a)[a-z]{2}[ "][0-9]$'},
        "digits": {"type": "string", "enum": ["42"]},
        "level": {"enum": ["auto", 7]},
        "where": {"properties": {"x": {"type": "boolean"}}, "required": ["x"]},
    },
    "required": ["text", "digits", "level", "where"],
}


def random_model(tmp_path, tags, ending=""):
    """A server whose model says anything that it may, and whose template has the tags."""
    template = tmp_path / "chat.jinja"
    template.write_text(f"{{# {tags} #}}{{{{ tools }}}}{{{{ messages[0].content }}}}{ending}")
    return Server("--chat-template", template, model=tiny_model())


@pytest.mark.sanitized
@pytest.mark.parametrize("family", FAMILIES)
def test_a_forced_call_in_each_familys_format(tmp_path, family):
    tags = FAMILIES[family]["text"]
    tags += signs_of(tags)
    tags += "<|start_header_id|>ipython" if "llama" in family else ""
    tools = [tool("f", ARGUMENTS, strict=True), tool("now", None)]
    with random_model(tmp_path, tags) as server:
        choices = [
            ask(
                server,
                tools=tools,
                tool_choice="required",
                seed=seed,
                max_tokens=600,
                temperature=3,
            )
            for seed in range(24)
        ]
    calls = [
        call["function"]
        for choice in choices
        if choice["finish_reason"] != "length"
        for call in choice["message"]["tool_calls"]
    ]
    assert {call["name"] for call in calls} == {"f", "now"}
    for call in calls:
        schema = ARGUMENTS if call["name"] == "f" else {"const": {}}
        jsonschema.validate(json.loads(call["arguments"]), schema)


@pytest.mark.sanitized
def test_thoughts_are_free_until_they_close(tmp_path):
    with random_model(tmp_path, "", "<think>") as server:
        message = ask(server, guided_choice=["yes"], seed=1, max_tokens=40)["message"]
    assert len(message["reasoning"]) > 10 and not message["content"]


@pytest.mark.sanitized
def test_thoughts_end_at_their_budget(tmp_path):
    body = {"messages": QUESTION, "max_tokens": 60, "seed": 1, "ignore_eos": True}
    body["thinking"] = {"type": "enabled", "budget_tokens": 20}
    with random_model(tmp_path, "", "<think>") as server:
        thoughts, answer = server.http("/v1/messages", body)[1]["content"]
    # A token of this model is a byte.
    assert 5 < len(thoughts["thinking"]) <= 20 and answer["text"]


@pytest.mark.sanitized
def test_a_reply_keeps_to_its_grammar_on_the_next_worker():
    pattern = r"([a-z]{7}-\d{3};){400}"
    with Server(model=tiny_model()) as server:
        stream = server.stream(text="So:", structured_output={"regex": pattern})
        text = "".join(next(stream).delta.text for _ in range(50))
        os.kill(server.children()["worker"], signal.SIGKILL)
        text += "".join(event.delta.text for event in stream)
        assert server.metrics().total("psa_requests_resumed_total") == 1
    assert re.fullmatch(pattern, text)


def test_tool_choice_none_keeps_the_model_from_calling(server):
    told = {"role": "user", "content": "Repeat this line ten times: <tool_call>"}
    options = {"tools": [tool("f", {})], "temperature": 0, "max_tokens": 60}
    options |= {"messages": [told, {"role": "assistant", "content": "<tool_call>\n" * 3}]}
    options |= {"continue_final_message": True}
    assert "<tool_call>" in ask(server, **options)["message"]["content"]
    assert "<tool_call>" not in ask(server, **options, tool_choice="none")["message"]["content"]


@pytest.mark.sanitized
def test_a_worker_gets_each_grammar_once(scripted):
    for _ in range(2):
        ask(scripted, guided_regex="once|only", n=3)
    grammars = [start.grammar for start in scripted.worker.starts()]
    assert [bool(grammar.serialized) for grammar in grammars] == [True] + [False] * 5
    assert len({grammar.key for grammar in grammars}) == 1


def compilers(scheduler):
    tasks = Path(f"/proc/{scheduler.process.pid}/task").iterdir()
    with contextlib.suppress(OSError):  # A thread has just ended.
        return [int(pid) for task in tasks for pid in (task / "children").read_text().split()]
    return []


@contextlib.contextmanager
def compiling(scheduler, pattern):
    """Sends a request, and gives its connection and its compiler, which is frozen."""
    connection = scheduler.send(CHAT, {"messages": QUESTION, "guided_regex": pattern})
    [pid] = wait_until(lambda: compilers(scheduler), "a compiler starts")
    os.kill(pid, signal.SIGSTOP)
    with contextlib.closing(connection):
        yield connection, pid


# It compiles for about a second.
SLOW = "(.{1,99}a){1,99}" * 3


def test_a_compiler_that_is_killed_does_not_condemn_the_grammar():
    with Scheduler() as scheduler:
        scheduler.join()
        with compiling(scheduler, SLOW) as (connection, pid):
            os.kill(pid, signal.SIGKILL)
            assert connection.getresponse().status == 503
        ask(scheduler, guided_regex=SLOW)


def test_a_compile_that_nobody_waits_for_ends():
    with Scheduler() as scheduler:
        scheduler.join()
        with compiling(scheduler, SLOW):
            pass
        # Less than the limit on a compile's time, which would end it too.
        wait_until(lambda: not compilers(scheduler), "the compiler ends", timeout=15)


def test_a_drain_serves_a_request_whose_grammar_compiles():
    with Scheduler() as scheduler:
        scheduler.join()
        with compiling(scheduler, SLOW) as (connection, pid):
            scheduler.process.send_signal(signal.SIGTERM)
            wait_until(lambda: "draining" in scheduler.log(), "it drains")
            os.kill(pid, signal.SIGCONT)
            assert connection.getresponse().status == 200
