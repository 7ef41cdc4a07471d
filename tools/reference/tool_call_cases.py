"""tool_call_cases.py TEMPLATES: writes tests/testdata/tool_calls.json.

That is how each family's chat template, in Jinja2, writes an assistant's calls of tools. TEMPLATES
is llama.cpp's `models/templates` folder.
"""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from transformers.utils.chat_template_utils import _compile_jinja_template

# Each with the most calls that it takes in a message.
TEMPLATES = {
    "Qwen-Qwen2.5-7B-Instruct": 2,
    "Qwen-Qwen3-0.6B": 2,
    "Qwen3-Coder": 2,
    "Qwen3.5-4B": 2,
    "meta-llama-Llama-3.2-3B-Instruct": 1,
    "mistralai-Mistral-Nemo-Instruct-2407": 2,
    "Mistral-Small-3.2-24B-Instruct-2506": 2,
    "mistralai-Ministral-3-14B-Reasoning-2512": 2,
    "google-gemma-4-31B-it": 2,
    "openai-gpt-oss-120b": 1,
    "muse-glimmer": 2,
    "thinkingmachines-Inkling-2-Small": 2,
}
ARGUMENTS = {
    "text": ("string", ' a "b", {c}: [\\d] <e>\n東京\n'),
    "digits": ("string", "42"),
    "count": ("integer", -3),
    "share": ("number", 0.5),
    "force": ("boolean", True),
    "lines": ("array", ["a", 1, False]),
    "where": ("object", {"path": "a:b", "deep": {"x": []}}),
}
END_OF_TURN = r"</s>|<\|tool_response>|<\|(?:im_end|eot_id|eot|call|content_model_end_sampling)\|>"


def make_tool(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    properties = {key: {"type": kind, "description": key} for key, (kind, _) in arguments.items()}
    schema = {"type": "object", "properties": properties}
    return {
        "type": "function",
        "function": {"name": name, "description": name, "parameters": schema},
    }


TOOLS = [make_tool("write_file", ARGUMENTS), make_tool("now", {})]
CALLS = [
    {"name": "write_file", "arguments": {key: value for key, (_, value) in ARGUMENTS.items()}},
    {"name": "now", "arguments": {}},
]


def render_reply(source: str, calls: list[dict[str, Any]]) -> str:
    def render(messages: list[dict[str, Any]]) -> str:
        text: str = _compile_jinja_template(source).render(
            messages=messages,
            tools=TOOLS,
            add_generation_prompt=len(messages) == 1,
            enable_thinking=False,
            bos_token="<s>",
            eos_token="</s>",
        )
        return text

    question = {"role": "user", "content": "Go on."}
    tool_calls = [
        {"id": f"12345678{i}", "type": "function", "function": call} for i, call in enumerate(calls)
    ]
    whole = render([question, {"role": "assistant", "content": "", "tool_calls": tool_calls}])
    # The two may part ways inside a tag.
    prompt = re.sub(r"<[^>]*\Z", "", os.path.commonprefix([render([question]), whole]))
    return re.split(END_OF_TURN, whole.removeprefix(prompt))[0]


def main() -> None:
    replies = {
        name: {
            "calls": count,
            "text": render_reply(Path(sys.argv[1], f"{name}.jinja").read_text(), CALLS[:count]),
        }
        for name, count in TEMPLATES.items()
    }
    cases = {"tools": TOOLS, "calls": CALLS, "replies": replies}
    place = Path(__file__).resolve().parents[2] / "tests/testdata/tool_calls.json"
    place.write_text(json.dumps(cases, ensure_ascii=False, indent=1) + "\n")


if __name__ == "__main__":
    main()
