"""Every history that the APIs allow is served through real chat templates, and loses no text."""

import contextlib
import copy
import datetime
import itertools
import json
import os
import random
import re
from pathlib import Path

import jinja2
import pytest
from harness import model_path, run_psa
from jinja2.sandbox import ImmutableSandboxedEnvironment
from scripted import Scheduler

# The families that PSA loads, by the names of TRL's copies of their templates.
TEMPLATES = [
    "gemma3",
    "gemma4",
    "gemma4_v10",
    "gptoss",
    "inkling",
    "llama3",
    "llama3_1",
    "llama3_2",
    "mistral",
    "mistral_v2",
    "mistral_v3",
    "mistral_medium_3_5",
    "muse_glimmer",
    "muse_glimmer_v2",
    "qwen2_5",
    "qwen3",
    "qwen3_5_think",
    "qwen3_6",
    "qwen3_8",
    "qwen3_coder",
    "qwen3_coder_next",
    "qwen3_vl",
    "smollm2",
]
# As SmolLM3's does, it lists tools, but shows no calls and only the first system message.
HIDES_CALLS = """\
{{ strftime_now("%d %B %Y") }} {{ tools }}
{% if messages[0].role == "system" %}{{ messages[0].content }}{% endif %}
{% for message in messages if message.role != "system" %}
<|im_start|>{{ message.role }} {{ message.content }}<|im_end|>
{% endfor %}<|im_start|>assistant"""

PATH = {"type": "object", "properties": {"path": {"type": "string", "description": "Where"}}}
READ = {"type": "function", "function": {"name": "read", "description": "It", "parameters": PATH}}
# gpt-oss's template fails on an enum whose default is a number.
ODD = {"type": "object", "properties": {"n": {"enum": [1, 2], "default": 1}}}
TOOLS = [
    [READ],
    [READ, {"type": "function", "function": {"name": "bare_tool"}}],
    [READ, {"type": "function", "function": {"name": "odd_tool", "parameters": ODD}}],
    [],
]
DATE = datetime.date(2030, 1, 2)
USER = {"role": "user", "content": "Read it."}


def source_of(name):
    if name == "hides_calls":
        return HIDES_CALLS
    return Path(os.environ["PSA_TEST_TEMPLATES"], f"{name}.jinja").read_text()


@pytest.fixture
def serve(tmp_path):
    """Starts a scheduler with a template. Its `prompt` gives a chat's text."""

    def start(name, *flags):
        template = tmp_path / "chat.jinja"
        template.write_text(source_of(name))
        scheduler = running.enter_context(Scheduler("--chat-template", template, *flags))

        def prompt(messages, **fields):
            status, answer = scheduler.http("/tokenize", {"messages": messages} | fields)
            assert status == 200, (answer, messages)
            return scheduler.http("/detokenize", answer)[1]["prompt"]

        scheduler.prompt = prompt
        return scheduler

    with contextlib.ExitStack() as running:
        yield start


def call(number, arguments):
    function = {"name": "read", "arguments": arguments}
    return {"id": f"call{number:05}", "type": "function", "function": function}


def result(of, content):
    return {"role": "tool", "tool_call_id": of["id"], "content": content}


def random_history(rng):
    """Messages, each with the texts that a prompt must show of it."""
    numbers = itertools.count()

    def text():
        return f"Text{next(numbers)}z"

    def says(role):
        content = text()
        return {"role": role, "content": content}, [content]

    history = []
    for _ in range(rng.randint(1, 8)):
        kind = rng.choice(["system", "user", "user", "assistant", "calls", "calls", "odd"])
        if kind == "odd":
            orphan = text()
            empty = {"role": "assistant", "content": ""}
            history.append(rng.choice([(result(call(9999, ""), orphan), [orphan]), (empty, [])]))
        elif kind != "calls":
            history.append(says(kind))
        else:
            values = [text() for _ in range(rng.choice([1, 1, 2, 3]))]
            forms = ['{"path": "%s"}'] * 4 + ['{"path": "%s', '["%s"]']
            calls = [call(next(numbers), rng.choice(forms) % value) for value in values]
            content = rng.choice(["", text()])
            message = {"role": "assistant", "content": content, "tool_calls": calls}
            if rng.random() < 0.3:
                message["reasoning_content"] = "Hm."
            history.append((message, [content, *values]))
            for answered in rng.sample(calls, len(calls) - (rng.random() < 0.15)):
                output = text()
                history.append((result(answered, output), [output]))
    return history


class Reference:
    """Jinja2, set up as transformers sets it up."""

    def __init__(self, source):
        def refuse(message):
            raise jinja2.TemplateError(message)

        jinja = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
        )
        jinja.filters["tojson"] = lambda value, **options: json.dumps(value, **options)
        jinja.globals |= {"raise_exception": refuse, "strftime_now": DATE.strftime}
        # These tags only mark the assistant's text.
        source = re.sub(
            r"(\{%-? )(end)?generation",
            lambda tag: tag[1] + ("endif" if tag[2] else "if true"),
            source,
        )
        self.template = jinja.from_string(source)

    def render(self, messages, tools):
        """None if the template refuses the chat."""
        messages = copy.deepcopy(messages)
        with contextlib.suppress(jinja2.TemplateError, TypeError, ValueError):
            for message in messages:
                if "reasoning_content" in message:
                    message["thinking"] = message["reasoning_content"]
                for made in message.get("tool_calls", []):
                    made["function"]["arguments"] = json.loads(made["function"]["arguments"])
            return self.template.render(
                messages=messages,
                tools=tools or None,
                add_generation_prompt=True,
                bos_token="<|im_start|>",
                eos_token="<|im_end|>",
            )
        return None


@pytest.mark.parametrize("name", [*TEMPLATES, "hides_calls"])
def test_seeded_histories_are_served_whole_and_keep_their_prefix(serve, name):
    server, reference = serve(name, f"--chat-date={DATE}"), Reference(source_of(name))
    for seed in range(60):
        rng = random.Random(seed)
        history, tools = random_history(rng), rng.choice(TOOLS)
        messages = [message for message, _ in history]
        prompt = server.prompt(messages, tools=tools)
        wanted = [tool["function"]["name"] for tool in tools]
        for message, texts in history:
            # gpt-oss takes text beside a call for a thought, which it drops once it has answered.
            wanted += texts[1:] if name == "gptoss" and "tool_calls" in message else texts
        assert [text for text in wanted if text not in prompt] == [], (seed, prompt)

        # An earlier request ended where the assistant's last message begins.
        roles = [message["role"] for message in messages]
        ends = [i for i in range(1, len(roles)) if roles[i] == "assistant" != roles[i - 1]]
        if not ends or roles[-1] == "assistant":
            continue
        earlier = messages[: ends[-1]]
        before, after = reference.render(earlier, tools), reference.render(messages, tools)
        if before and after and after.startswith(before):
            assert prompt.startswith(server.prompt(earlier, tools=tools)), seed


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_plain_chat_gets_the_prompt_that_jinja2_gives(serve, name):
    messages = [USER, {"role": "assistant", "content": "No."}, USER]
    expected = Reference(source_of(name)).render(messages, None)
    prompt = serve(name, f"--chat-date={DATE}").prompt(messages)
    assert prompt == expected


@pytest.mark.sanitized
@pytest.mark.parametrize("name", ["qwen3_5_think", "gptoss", "mistral_medium_3_5"])
def test_a_late_system_message_leaves_the_prompt_before_it_alone(serve, name):
    server, made = serve(name), call(1, "{}")
    messages = [{"role": "system", "content": "Be brief."}, USER]
    messages += [{"role": "assistant", "tool_calls": [made]}, result(made, "The result.")]
    before = server.prompt(messages, tools=[READ])
    after = server.prompt([*messages, {"role": "system", "content": "Hurry."}], tools=[READ])
    assert after.startswith(before[: before.index("The result.")]) and "Hurry." in after


@pytest.mark.sanitized
def test_gemmas_turn_stays_open_after_text_and_a_call(serve):
    made = call(1, '{"path": "a"}')
    reply = {"role": "assistant", "content": "Look <|im_end|>", "tool_calls": [made]}
    server = serve("gemma4")
    messages = [USER, reply, result(made, "b")]
    prompt = server.prompt(messages, tools=[READ])
    assert "<|turn>model\nLook <|im_end|><|tool_call>call:read" in prompt
    assert prompt.endswith("<tool_response|>")
    [end_of_turn] = server.tokenize("<|im_end|>")
    assert end_of_turn not in server.http("/tokenize", {"messages": messages})[1]["tokens"]


@pytest.mark.parametrize(
    "name", ["gptoss", "gemma4", "qwen3_8", "mistral_medium_3_5", "muse_glimmer", "inkling"]
)
@pytest.mark.parametrize("content", [None, "Looking."])
def test_thoughts_between_calls_are_shown(serve, name, content):
    made = call(1, "{}")
    reply = {"role": "assistant", "content": content, "reasoning_content": "I need it."}
    messages = [USER, reply | {"tool_calls": [made]}, result(made, "b")]
    prompt = serve(name).prompt(messages, tools=[READ])
    assert "I need it." in prompt and (content or "") in prompt


@pytest.mark.sanitized
def test_an_effort_that_the_template_refuses_becomes_the_nearest(serve):
    server = serve("qwen3_8")
    for asked, nearest in {"high": "xhigh", "max": "xhigh", "minimal": "low"}.items():
        assert f"effort is set to {nearest}." in server.prompt([USER], reasoning_effort=asked)


def test_the_effort_is_muse_glimmers_strength(serve):
    assert "strength: low" in serve("muse_glimmer").prompt([USER], reasoning_effort="low")


def test_inkling_stops_thinking_by_its_effort(serve):
    prompt = serve("inkling").prompt([USER], chat_template_kwargs={"enable_thinking": False})
    assert "effort level: 0<" in prompt


@pytest.mark.parametrize("name", ["gptoss", "mistral_medium_3_5", "muse_glimmer"])
def test_other_templates_without_the_switch_keep_their_effort(serve, name):
    server = serve(name)
    off = server.prompt([USER], chat_template_kwargs={"enable_thinking": False})
    assert off == server.prompt([USER])


def test_tool_choice_none_keeps_the_prompt(serve):
    server = serve("qwen3")
    offered = server.prompt([USER], tools=[READ])
    assert server.prompt([USER], tools=[READ], tool_choice="none") == offered


def test_a_date_that_is_none_is_refused():
    run = run_psa("serve", "--model", model_path(), "--chat-date", "2026-02-30")
    assert run.returncode == 1 and "--chat-date must be a date" in run.stderr
