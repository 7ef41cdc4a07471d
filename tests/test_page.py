"""The page at /, in Chromium."""

import contextlib
import re

import pytest
from browser import Page, start_chromium
from conftest import TEMPLATE
from scripted import Scheduler
from selenium.webdriver import Keys

HOSTILE = """<img src=x onerror="document.title='owned'"><script>document.title='owned'</script>"""


@pytest.fixture(scope="module")
def chromium():
    with start_chromium() as driver:
        yield driver


@pytest.fixture
def page(chromium, scripted):
    page = Page(chromium, scripted.http_address)
    yield page
    assert page.console_errors() == []


@contextlib.contextmanager
def own_scheduler(tmp_path, *flags, **hello):
    (tmp_path / "chat.jinja").write_text(TEMPLATE)
    with Scheduler("--chat-template", tmp_path / "chat.jinja", *flags) as scheduler:
        scheduler.join(**hello)
        yield scheduler


def user_messages(scheduler):
    return re.findall(r"<\|im_start\|>user\n(.*?)<\|im_end\|>", scheduler.last_prompt(), re.S)


def test_a_reply_has_markdown_folded_thoughts_and_its_cost(page, scripted):
    scripted.will_say("<think>", "Let me see.", "</think>", "It is **so**:\n\n- one\n- `two`")
    page.ask("Is it?")
    assert page.text(".answer strong") == "so" and page.texts(".answer li") == ["one", "two"]
    assert page.text(".thoughts") == "Thoughts"
    page.find(".thoughts summary").send_keys(Keys.ENTER)
    assert "Let me see." in page.text(".thoughts")
    assert re.match(r"\d+ tokens at [\d.]+ a second · 0 of \d+ prompt", page.text(".details"))


def test_no_text_becomes_markup(page, scripted, tmp_path):
    file = tmp_path / "<b>notes.txt"
    file.write_text(HOSTILE)
    page.attach(file)
    links = "[a](javascript:alert(1)) ![b](http://127.0.0.1:1/b.png)"
    scripted.will_say("<think>", HOSTILE, "</think>", f"{HOSTILE}\n\n<pre>\n{HOSTILE}\n\n{links}")
    page.ask(HOSTILE)
    assert page.all("body :is(img, script, b)") == [] and page.driver.title == "PSA"
    assert page.text(".question") == page.text("#document-text") == HOSTILE
    assert page.text(".answer").count(HOSTILE) == 2
    hrefs = [link.get_attribute("href") for link in page.all(".answer a")]
    assert hrefs == [None, "http://127.0.0.1:1/b.png"]
    # The policy is a second line of defence.
    breach = "try { document.body.innerHTML = '<b>'; } catch (error) { return error.name; }"
    assert page.driver.execute_script(breach) == "TypeError"
    assert len(page.console_errors()) == 1


def test_a_dropped_file_is_read_with_progress_and_then_shaded(page, scripted):
    text = "".join(f"Line {i} is 🦙 here.\n" for i in range(150))
    scripted.worker.pause()
    page.drop("notes.txt", text.replace("\n", "\r\n").encode("utf-16"))
    scripted.worker.step()
    page.wait_for("#progress-text", r"^Read 256 of 1,\d+ tokens$")
    scripted.worker.step()
    page.wait_for("#progress-text", r"^Read 512 of .* about \d+ s left")
    scripted.worker.resume()
    page.wait_until_idle()

    scripted.worker.block_weights = {0: 9, 7: 1, 30: 3}
    try:
        page.ask("Well?")
    finally:
        scripted.worker.block_weights = {}
    assert user_messages(scripted) == [f"{text}\n\nWell?"]
    tokens = scripted.worker.prompts()[-1]
    marks = [mark.get_property("textContent") for mark in page.all("mark")]
    for mark, block in zip(marks, [7, 30], strict=True):
        piece = scripted.http("/detokenize", {"tokens": tokens[32 * block :][:32]})[1]["prompt"]
        assert piece.strip("\ufffd") in mark and len(mark) <= len(piece) + 1
    assert [passage[:3] for passage in page.texts("#passages li")] == ["75%", "25%"]
    assert page.find("#document-text").get_property("textContent") == text


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (b"%PDF-1.7", "is not plain text"),
        (b" \n", "is empty"),
        (b"a " * 9000, "context holds 8,192"),
    ],
    ids=["pdf", "empty", "long"],
)
def test_a_file_that_cannot_be_read_is_refused(page, data, error):
    page.drop("file", data)
    page.wait_for("#notice", error)
    assert not page.find("#document-pane").is_displayed()


def test_stop_retry_and_edit(page, scripted):
    scripted.will_say("La", end=False)
    scripted.worker.pause()
    page.type("One", Keys.ENTER)
    scripted.worker.step(2)
    page.wait_for(".answer", "^LaLa$")
    page.type(Keys.ESCAPE)
    page.wait_for(".details", "Stopped")
    scripted.worker.resume()

    scripted.will_say("Fine.")
    page.press("Retry")
    page.wait_for(".answer", "Fine.")
    page.ask("Two")
    assert user_messages(scripted) == ["One", "Two"]
    page.press("Edit")
    page.type(Keys.END, "!", Keys.ENTER)
    page.wait_for(".question", "One!")
    page.wait_until_idle()
    assert user_messages(scripted) == page.texts(".question") == ["One!"]


def test_chats_outlive_the_page(page):
    page.ask("First")
    page.press("New chat")
    page.ask("Second")
    page.driver.refresh()
    page.wait_for(".question", "Second")
    assert page.texts("#chats option") == ["Second", "First"]
    page.press("Delete")
    page.driver.switch_to.alert.accept()
    page.wait_for("#chats option", "New chat")
    page.find("#chats").send_keys(Keys.DOWN)
    page.wait_for(".question", "First")
    assert page.texts("#chats option") == ["First"] and page.text(".answer") == "Fine."


def test_a_full_context_drops_turns_and_loses_no_message(chromium, tmp_path):
    with own_scheduler(tmp_path, max_context=256) as scheduler:
        scheduler.will_say("Fine.")
        page = Page(chromium, scheduler.http_address)
        page.drop("notes.txt", b"Notes.")
        page.wait_for("#announcer", "has been read")
        first, second = "one " * 120 + "?", "two " * 120 + "?"
        page.ask(first)
        page.ask(second)
        assert user_messages(scheduler) == [f"Notes.\n\n{second}"]
        assert "no longer sees this turn" in page.text(".details")

        page.type("too long " * 150 + "?", Keys.ENTER)
        page.wait_for("#notice", "context")
        assert page.find("#question").get_property("value").startswith("too long")
        assert page.texts(".question") == [first, second] and len(page.all(".dropped")) == 1


def test_asks_for_the_api_key(chromium, tmp_path):
    with own_scheduler(tmp_path, "--api-key", "sesame") as scheduler:
        assert scheduler.get("/props")[0] == scheduler.get("/static/../props")[0] == 401
        page = Page(chromium, scheduler.http_address, wait=False)
        page.wait_for("#key-reason", "needs its API key")
        page.type("wrong", Keys.ENTER)
        page.wait_for("#key-reason", "refused")
        page.type("sesame", Keys.ENTER)
        page.wait_for("#model", "8,192 tokens")
        page.ask("Hello")
        assert page.text("#notice") == "" and len(scheduler.worker.prompts()) == 1


def test_fits_a_phone_in_the_dark_and_loads_nothing_from_elsewhere(page, scripted):
    page.emulate(width=360, height=640, dark=True)
    page.drop("a" * 200, b"b" * 500)
    page.wait_for("#announcer", "has been read")
    scripted.will_say("```\n" + "c" * 300 + "\n```")
    page.ask("d" * 300)
    script = page.driver.execute_script
    for pane in ["#chat-pane", "#document-pane"]:
        assert page.find(pane).size["width"] == 360
        assert script("return document.documentElement.scrollWidth") == 360
        page.find("#switch-pane").click()
    assert script("return getComputedStyle(document.body).backgroundColor") == "rgb(21, 24, 29)"
    loaded = script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
    assert loaded and all(url.startswith(f"http://{scripted.http_address}/") for url in loaded)
