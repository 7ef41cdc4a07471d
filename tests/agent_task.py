"""A real model follows a chain of files through each API. tools/agent-task runs this."""

import json

import pytest

FILES = {
    "start.txt": "The address of the database is in the file hosts.txt.",
    "hosts.txt": "The database has moved. Its address is now in the file moved.txt.",
    "moved.txt": "The database listens on port 5817.",
}
SYSTEM = "Use the tool to read files, one at a time, until you can answer."
TASK = {"role": "user", "content": "Which port does the database use? Read start.txt first."}
SCHEMA = {"type": "object", "properties": {"path": {"type": "string"}}, "required": ["path"]}
READ = {"name": "read_file", "description": "Returns the text of a file."}
OPTIONS = {
    "model": "any",
    "extra_body": {"temperature": 0, "chat_template_kwargs": {"enable_thinking": False}},
}
MOST_TURNS = 8


def chat_completions(server, history, read):
    """Takes one turn, and returns the answer if the model called nothing."""
    message = (
        server.openai()
        .chat.completions.create(
            messages=[{"role": "system", "content": SYSTEM}, *history],
            tools=[{"type": "function", "function": READ | {"parameters": SCHEMA}}],
            max_tokens=200,
            **OPTIONS,
        )
        .choices[0]
        .message
    )
    history.append(message)
    for call in message.tool_calls or []:
        output = read(json.loads(call.function.arguments))
        history.append({"role": "tool", "tool_call_id": call.id, "content": output})
    return None if message.tool_calls else message.content


def responses(server, history, read):
    response = server.openai().responses.create(
        instructions=SYSTEM,
        input=history,
        tools=[READ | {"type": "function", "parameters": SCHEMA}],
        max_output_tokens=200,
        **OPTIONS,
    )
    history += response.output
    calls = [item for item in response.output if item.type == "function_call"]
    for call in calls:
        output = read(json.loads(call.arguments))
        history.append({"type": "function_call_output", "call_id": call.call_id, "output": output})
    return None if calls else response.output_text


def messages(server, history, read):
    reply = server.anthropic().messages.create(
        system=SYSTEM,
        messages=history,
        tools=[READ | {"input_schema": SCHEMA}],
        max_tokens=200,
        **OPTIONS,
    )
    results = [
        {"type": "tool_result", "tool_use_id": block.id, "content": read(block.input)}
        for block in reply.content
        if block.type == "tool_use"
    ]
    history.append({"role": "assistant", "content": reply.content})
    history.append({"role": "user", "content": results})
    return None if results else reply.content[0].text


@pytest.mark.parametrize("take_turn", [chat_completions, responses, messages])
def test_the_model_finds_the_port(server, take_turn):
    history, paths = [TASK], []

    def read(arguments):
        paths.append(arguments.get("path"))
        return FILES.get(paths[-1], "There is no such file.")

    turns = (take_turn(server, history, read) for _ in range(MOST_TURNS))
    answer = next((text for text in turns if text is not None), "")
    print(f"\nread {paths}, and answered: {answer}")
    assert set(FILES) <= set(paths) and "5817" in answer
