"""Each family's calls of tools, as its own template writes them, come back as those calls."""

import json
import re

import pytest
from harness import REPO, signs_of
from scripted import Scheduler

pytestmark = pytest.mark.sanitized

CASES = json.loads((REPO / "tests/testdata/tool_calls.json").read_text())
QUESTION = {"role": "user", "content": "Go on."}


def serve(tmp_path, reply, body="{{ messages[0].content }}"):
    """A scheduler whose template has the tags of `reply`, as the family's own has."""
    template = tmp_path / "chat.jinja"
    template.write_text(f"{{# {signs_of(reply)} {reply} #}}{{{{ tools or '' }}}}{body}")
    return Scheduler("--chat-template", template)


@pytest.mark.parametrize("family", CASES["replies"])
def test_a_familys_calls(tmp_path, family):
    reply = CASES["replies"][family]
    with serve(tmp_path, reply["text"]) as scheduler:
        scheduler.join()
        scheduler.will_say(reply["text"])
        client = scheduler.openai().chat.completions
        request = {"model": "m", "messages": [QUESTION], "tools": CASES["tools"]}
        with client.stream(**request) as stream:
            answers = [client.create(**request), stream.get_final_completion()]
    for [choice] in (answer.choices for answer in answers):
        calls = [
            {"name": call.function.name, "arguments": json.loads(call.function.arguments)}
            for call in choice.message.tool_calls or []
        ]
        assert (choice.message.content, calls) == (None, CASES["calls"][: reply["calls"]])
        assert choice.finish_reason == "tool_calls"


def test_mistrals_template_gets_ids_of_nine_characters_that_still_match(tmp_path):
    ids = ["call_" + "0" * 24, "call_" + "0" * 23 + "1", "abcDEF123", "abc-ef123"]
    calls = [{"id": id, "function": {"name": "now"}} for id in ids]
    results = [{"role": "tool", "tool_call_id": id, "content": ""} for id in ids]
    body = (
        "{% for message in messages %}{{ message.content }} {{ message.tool_call_id }} "
        "{% for call in message.tool_calls %}{{ call.id }} {{ call.function.arguments or '' }}"
        "{% endfor %}{% endfor %}"
    )
    with serve(tmp_path, "[TOOL_CALLS]", body) as scheduler:
        chat = {"messages": [{"role": "assistant", "tool_calls": calls}, *results]}
        tokens = scheduler.http("/tokenize", chat)[1]
        shown = scheduler.http("/detokenize", tokens)[1]["prompt"].split()
    assert all(re.fullmatch("[A-Za-z0-9]{9}", id) for id in shown)
    assert shown[:4] == shown[4:] and len(set(shown)) == 4 and shown[2] == "abcDEF123"
