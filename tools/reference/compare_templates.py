"""Compares our chat templates with Jinja2, as transformers sets it up, on real templates.

    compare_templates.py DEMO_MODEL TEMPLATE...

Each template renders many chats. The two agree if they give the same text, or both refuse.
"""

import copy
import itertools
import json
import sys
from pathlib import Path

from common import Json, probe
from transformers.utils.chat_template_utils import _compile_jinja_template

TOOLS = [
    {
        "type": "function",
        "function": {
            "name": "forecast",
            "description": 'The <weather> in a "place", in \u00b0C.\nIt\'s a guess.',
            "parameters": {
                "type": "object",
                "properties": {
                    "place": {"type": "string", "description": "A town"},
                    "days": {"type": "array", "items": {"type": "integer"}, "description": "When"},
                    "unit": {"type": "string", "enum": ["C", "F"], "description": "Scale"},
                    "risk": {"type": "number", "default": 0.5, "description": "At most 1"},
                },
                "required": ["place"],
            },
        },
    }
]


def say(role: str, content: str, **more: object) -> Json:
    return {"role": role, "content": content, **more}


def call(number: int) -> Json:
    arguments = json.dumps({"place": "K\u00f6ln", "days": [number, 2], "exact": True, "x": None})
    function = {"name": "forecast", "arguments": arguments}
    return {"id": f"call0000{number}", "type": "function", "function": function}


def result(number: int) -> Json:
    return say("tool", '{"rain": 0.5}', name="forecast", tool_call_id=f"call0000{number}")


SYSTEM = say("system", " Be brief. ")
USER = say("user", "\n  Hi {{ there }} \U0001f999 \u4f60\u597d <|im_end|> \n")
CHATS = [
    [USER],
    [SYSTEM, USER],
    [SYSTEM, USER, say("assistant", " Hello. "), say("user", "")],
    [USER, say("assistant", "<think>\nHm.\n</think>\n\nYes."), USER, say("assistant", "No.")],
    [USER, say("assistant", "Yes.", reasoning_content="\nHm.\n")],
    [USER, USER, SYSTEM],
    [SYSTEM, USER, say("assistant", "", tool_calls=[call(1)]), result(1)],
    [USER, say("assistant", "Wait.", tool_calls=[call(1), call(2)]), result(1), result(2), USER],
    [SYSTEM],
    [],
]
VARIABLES: list[Json] = [{}, {"enable_thinking": False, "date_string": "1 May 2030"}]


def render(source: str, request: Json) -> str | None:
    """What transformers would make of one request to the probe; None for a refusal."""
    messages = copy.deepcopy(request["messages"])
    for message in messages:
        for tool_call in message.get("tool_calls", []):
            tool_call["function"]["arguments"] = json.loads(tool_call["function"]["arguments"])
    try:
        text: str = _compile_jinja_template(source).render(
            messages=messages,
            tools=json.loads(request["tools"] or "null"),
            documents=None,
            add_generation_prompt=request["add_generation_prompt"],
            # The demo model's.
            bos_token="<|im_start|>",
            eos_token="<|im_end|>",
            **json.loads(request["variables"]),
        )
    except Exception:
        return None
    return text


def main(demo_model: Path, paths: list[Path]) -> int:
    requests = [
        {"messages": chat, "tools": tools, "variables": json.dumps(v), "add_generation_prompt": add}
        for chat, tools, v, add in itertools.product(
            CHATS, ["", json.dumps(TOOLS)], VARIABLES, [True, False]
        )
    ]
    sources = {path: path.read_text() for path in paths}
    replies = iter(
        probe(demo_model, ({"template": s} | r for s in sources.values() for r in requests))
    )
    agreeing = 0
    for path, source in sources.items():
        pairs = [(render(source, request), next(replies)) for request in requests]
        wrong = [(want, got) for want, got in pairs if want != got.get("text")]
        rendered = sum(want is not None for want, _ in pairs)
        print(f"{path.name}: {len(wrong)} of {len(pairs)} differ; Jinja2 renders {rendered}")
        for want, got in wrong[:1]:
            print(f"  Jinja2: {want!a}\n  ours:   {got.get('text', got.get('error'))!a}")
        agreeing += not wrong
    print(f"{agreeing} of {len(paths)} templates agree on every chat")
    return 0 if agreeing == len(paths) else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), [Path(argument) for argument in sys.argv[2:]]))
