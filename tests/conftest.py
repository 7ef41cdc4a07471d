import pytest
from harness import Server
from scripted import Scheduler

# ChatML, with a place for tools, calls and thoughts.
TEMPLATE = """\
{%- if tools -%}<|im_start|>system
Tools: {{ tools | tojson }}<|im_end|>
{% endif -%}
{%- for message in messages -%}<|im_start|>{{ message.role }}
{{ message.content }}
{%- for call in message.tool_calls or [] -%}
[{{ call.function.name }} {{ call.function.arguments | tojson }}]
{%- endfor -%}<|im_end|>
{% endfor -%}<|im_start|>assistant
{% if think_first %}<think>
{% endif -%}
"""


@pytest.fixture(scope="session")
def server():
    """A whole server that tests share. Each must leave it idle."""
    with Server() as server:
        yield server


@pytest.fixture(scope="session")
def _shared_scheduler(tmp_path_factory):
    template = tmp_path_factory.mktemp("template") / "chat.jinja"
    template.write_text(TEMPLATE)
    with Scheduler("--chat-template", template) as scheduler:
        scheduler.join()
        yield scheduler


@pytest.fixture
def scripted(_shared_scheduler):
    """A scheduler with a scripted worker. It checks that the test leaves nothing behind."""
    _shared_scheduler.worker.plans.clear()
    _shared_scheduler.will_say("Fine.")
    yield _shared_scheduler
    _shared_scheduler.worker.resume()
    _shared_scheduler.wait_until_idle()
