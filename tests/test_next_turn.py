"""A chat's next turn prefills only what is new, through a real server."""

import contextlib
import itertools
import json

import pytest
from harness import Server, tiny_model, wait_until

TURNS, REPLY_TOKENS, BLOCK_TOKENS = 20, 300, 32
# The tiny model has a token for each of these, so a reply is tokenized as it was drawn.
LETTERS = {str(byte): 100 for byte in b"abcdefg"}
OPTIONS = {"model": "any", "temperature": 1, "seed": 1, "logit_bias": LETTERS}


def ask_chat(server, messages, **fields):
    body = OPTIONS | {"messages": messages, "max_tokens": REPLY_TOKENS} | fields
    reply = server.http("/v1/chat/completions", body)[1]
    usage = reply["usage"]
    cached = usage["prompt_tokens_details"]["cached_tokens"]
    return reply["choices"][0]["message"]["content"], usage["prompt_tokens"], cached


def ask_responses(server, messages):
    body = OPTIONS | {"input": messages, "max_output_tokens": REPLY_TOKENS}
    reply = server.http("/v1/responses", body)[1]
    usage = reply["usage"]
    cached = usage["input_tokens_details"]["cached_tokens"]
    return reply["output"][0]["content"][0]["text"], usage["input_tokens"], cached


def ask_messages(server, messages):
    body = OPTIONS | {"messages": messages, "max_tokens": REPLY_TOKENS}
    reply = server.http("/v1/messages", body)[1]
    cached = reply["usage"]["cache_read_input_tokens"]
    return reply["content"][0]["text"], reply["usage"]["input_tokens"] + cached, cached


def test_a_chat_through_every_api_and_a_restart(tmp_path):
    apis = itertools.cycle([ask_chat, ask_responses, ask_messages])
    messages, known = [], 0
    for _ in range(2):
        with Server("--cache-dir", tmp_path, model=tiny_model()) as server:
            for _ in range(TURNS // 2):
                messages.append({"role": "user", "content": f"And {len(messages)}?"})
                text, prompt_tokens, cached = next(apis)(server, messages)
                assert known - cached <= BLOCK_TOKENS, len(messages)
                assert len(text) == REPLY_TOKENS
                messages.append({"role": "assistant", "content": text})
                known = prompt_tokens + REPLY_TOKENS


TOOL_TEMPLATE = """\
{%- for message in messages -%}[{{ message.role }}]{{ message.content }}
{%- for call in message.tool_calls or [] -%}
<tool_call>
{"name": "{{ call.function.name }}", "arguments": {{
  call.function.arguments | tojson(separators=(",", ":")) }}}
</tool_call>
{%- endfor -%}
{%- endfor -%}[assistant]"""
# It shows a past reply in another form than the model wrote it.
REWRITING_TEMPLATE = TOOL_TEMPLATE.replace("message.content", "message.content | upper")


@contextlib.contextmanager
def templated(folder, source, *flags):
    (folder / "chat.jinja").write_text(source)
    with Server("--chat-template", folder / "chat.jinja", *flags, model=tiny_model()) as server:
        yield server


def test_a_tool_loop(tmp_path):
    schema = {"properties": {"text": {"type": "string", "pattern": "^[a-g]{250}$"}}}
    function = {"name": "note", "strict": True, "parameters": schema | {"required": ["text"]}}
    body = OPTIONS | {"tools": [{"type": "function", "function": function}], "max_tokens": 600}
    body["tool_choice"] = {"type": "function", "function": {"name": "note"}}
    # A trained model spaces a call as its template does. This one must be made to.
    body["logit_bias"] = LETTERS | {str(byte): -100 for byte in b" \t\r\n"}
    messages, known = [{"role": "user", "content": "Take notes."}], 0
    with templated(tmp_path, TOOL_TEMPLATE) as server:
        for turn in range(TURNS):
            reply = server.http("/v1/chat/completions", body | {"messages": messages})[1]
            usage, message = reply["usage"], reply["choices"][0]["message"]
            assert known - usage["prompt_tokens_details"]["cached_tokens"] <= BLOCK_TOKENS, turn
            [call] = message["tool_calls"]
            assert len(json.loads(call["function"]["arguments"])["text"]) == 250
            messages += [message, {"role": "tool", "tool_call_id": call["id"], "content": "ok"}]
            known = usage["total_tokens"]


def test_a_rewritten_turn_is_prefilled_while_the_server_is_idle(tmp_path):
    messages = [{"role": "user", "content": "HI"}]
    with templated(tmp_path, REWRITING_TEMPLATE) as server:
        text, prompt_tokens, _ = ask_chat(server, messages)
        whole = (prompt_tokens + REPLY_TOKENS) // BLOCK_TOKENS * BLOCK_TOKENS

        def prefilled():
            return server.metrics().total("psa_worker_tokens_total", phase="prefill")

        wait_until(lambda: prefilled() >= prompt_tokens + whole, "the next turn is prefilled")
        server.wait_until_idle()
        assert server.metrics().total("psa_requests_finished_total") == 1
        messages += [{"role": "assistant", "content": text}, {"role": "user", "content": "More."}]
        assert ask_chat(server, messages)[2] == whole


@pytest.mark.parametrize(
    ("flags", "fields"), [(["--no-reply-cache"], {}), ([], {"attention": {"mode": "dense"}})]
)
def test_an_exact_turn_has_the_bits_of_a_cold_one(tmp_path, flags, fields):
    messages = [{"role": "user", "content": "Hello. " * 5}]
    with templated(tmp_path, TOOL_TEMPLATE, *flags) as server:
        messages.append({"role": "assistant", "content": ask_chat(server, messages)[0]})
        messages.append({"role": "user", "content": "More."})
        body = OPTIONS | fields | {"messages": messages, "max_tokens": 8, "logprobs": True}
        warm = server.http("/v1/chat/completions", body)[1]
        cold = server.http("/v1/chat/completions", body | {"cache_salt": "cold"})[1]
        assert warm["usage"]["prompt_tokens_details"]["cached_tokens"] == BLOCK_TOKENS
        assert warm["choices"] == cold["choices"]
