"""`psa generate` and `psa chat`."""

import contextlib
import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
import termios

import pytest
from harness import PSA, decoding, environment, model_path, run_psa

SPEEDS = re.compile(
    r"prompt: \d+ tokens at [\d.]+ tokens/s; reply: \d+ tokens at [\d.]+ tokens/s.*"
    r"; KV cache read: \d+%\nsparsity: none, as the context is short or attention is dense\n"
)


def prompts(scripted):
    return [
        scripted.http("/detokenize", {"tokens": tokens})[1]["prompt"]
        for tokens in scripted.worker.prompts()
    ]


def chatml(*turns):
    text = "".join(f"<|im_start|>{role}\n{content}<|im_end|>\n" for role, content in turns)
    return text + "<|im_start|>assistant\n"


class Terminal(contextlib.AbstractContextManager):
    """`psa` on a pseudo-terminal, as the leader of a process group."""

    def __init__(self, *arguments):
        self._master, slave = pty.openpty()
        self._screen = b""
        self.process = subprocess.Popen(
            [PSA, *map(str, arguments)],
            env=environment(TERM="xterm"),
            stdin=slave,
            stdout=slave,
            stderr=slave,
            start_new_session=True,
        )
        os.close(slave)

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._master)

    def type(self, text):
        os.write(self._master, text.encode())

    def is_in_its_usual_mode(self):
        wanted = termios.ICANON | termios.ECHO
        return termios.tcgetattr(self._master)[3] & wanted == wanted

    def press_ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)

    def read_through(self, text):
        while text.encode() not in self._screen:
            assert select.select([self._master], [], [], 60)[0], self._screen
            self._screen += os.read(self._master, 4096)
        before, _, self._screen = self._screen.partition(text.encode())
        return before.decode()


def test_generate_starts_its_own_server():
    result = run_psa(
        *("generate", "--model", model_path(), "--prompt", "What is the capital of Japan?"),
        *("--temperature", 0, "--max-tokens", 10),
    )
    assert result.returncode == 0 and "Tokyo" in result.stdout
    assert SPEEDS.fullmatch(result.stderr)


def test_generate_json(server):
    result = run_psa(
        *("generate", "--server", server.grpc_address, "--raw", "--prompt", "1, 2, 3, 4,"),
        *("--temperature", 0, "--max-tokens", 3, "--attention", "dense", "--json"),
        env={"PSA_MODEL": "--server wins over this"},
    )
    reply = json.loads(result.stdout)
    assert (reply["text"], reply["finish_reason"]) == (" 5,", "length")
    assert reply["usage"]["completion_tokens"] == 3
    assert reply["usage"]["prompt_tokens_details"] == {"cached_tokens": 0}
    assert reply["usage"]["attention"]["kv_read_fraction"] == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_generate_puts_the_file_before_the_text(scripted, tmp_path, encoding):
    file = tmp_path / "notes.txt"
    file.write_bytes("Café\r\nmenu".encode(encoding))
    flags = ("--server", scripted.grpc_address, "--prompt-file", file, "--prompt", "Well?")
    assert run_psa("generate", *flags, "--system", "Be brief.").stdout == "Fine.\n"
    raw = run_psa("generate", *flags, "--raw")
    assert raw.stdout == "Fine.\n" and ("Windows-1252" in raw.stderr) == (encoding == "cp1252")
    chat = chatml(("system", "Be brief."), ("user", "Café\nmenu\nWell?"))
    assert prompts(scripted) == [chat, "Café\nmenuWell?"]


def test_generate_sends_its_flags_to_a_server(scripted):
    scripted.will_say("one, two")
    result = run_psa(
        *("generate", "--server", scripted.grpc_address, "--prompt-file", "-"),
        *("--threshold", 0.5, "--seed", 3, "--stop", ","),
        input="piped",
    )
    assert result.stdout == "one\n" and prompts(scripted) == [chatml(("user", "piped"))]
    (start,) = scripted.worker.starts()
    assert start.attention == decoding.AttentionOptions(threshold=0.5)
    assert start.sampling.seed == 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "the prompt is empty"),
        (["--prompt-file", "missing.txt"], "missing.txt"),
        (["--prompt", "caf\udce9"], "--prompt is not UTF-8"),
        (["--prompt", "word " * 9000], "maximum context length is 8192"),
        (["--prompt", "a", "--threshold", 1.5], "must be in (0, 1], not 1.5"),
        (["--prompt", "a", "--attention", "sparse"], "progressive, dense or topk"),
        (["--prompt", "a", "--max-tokens", 0], "--max-tokens"),
        (["--prompt", "a", "--api-key", "sesame\n"], "no space or line break"),
        (["--prompt", "a", "--model", "a.gguf"], "not both"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_generate_names_bad_input(scripted, flags, words):
    result = run_psa("generate", "--server", scripted.grpc_address, *flags)
    assert (result.returncode, result.stdout) == (1, "") and words in result.stderr


@pytest.fixture(params=["pipe", "non-blocking pipe", "socket", "file"])
def piped(request, tmp_path):
    """A descriptor for standard input, and what sends it a text and closes it."""
    if request.param == "file":
        (tmp_path / "input").write_text("read already. The code is 4417.")
        reader, writer = os.open(tmp_path / "input", os.O_RDONLY), None
        os.read(reader, len("read already. "))
    elif request.param == "socket":
        reader, writer = (end.detach() for end in socket.socketpair())
    else:
        reader, writer = os.pipe()
        os.set_blocking(reader, request.param == "pipe")

    def send():
        if writer is not None:
            os.write(writer, b"The code is 4417.")
            os.close(writer)

    yield reader, send
    os.close(reader)


def start_generate(scripted, stdin, *flags):
    command = [PSA, "generate", "--server", scripted.grpc_address, "--raw", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment(), stdin=stdin, text=True, **pipes)


@pytest.mark.sanitized
@pytest.mark.parametrize("flags", [[], ["--prompt-file", "/dev/stdin"]], ids=["bare", "named"])
def test_generate_reads_standard_input_of_any_kind(scripted, piped, flags):
    reader, send = piped
    process = start_generate(scripted, reader, *flags)
    # So that it finds the input empty at first.
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(0.2)
    send()
    output, errors = process.communicate(timeout=60)
    assert output == "Fine.\n" and SPEEDS.fullmatch(errors)
    assert prompts(scripted) == ["The code is 4417."]


def test_generate_warns_of_input_that_it_neither_takes_nor_waits_for(scripted, piped):
    reader, send = piped
    # First the writer has yet to write, and then it has gone.
    for then in send, lambda: None:
        output, errors = start_generate(scripted, reader, "--prompt", "a").communicate(timeout=60)
        assert output == "Fine.\n" and "--prompt-file -" in errors
        then()
    assert os.read(reader, 100) == b"The code is 4417."
    assert SPEEDS.fullmatch(start_generate(scripted, reader, "--prompt", "a b").communicate()[1])


def test_generate_names_a_server_that_is_not_there():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        result = run_psa("generate", "--server", address, "--prompt", "a")
    assert result.returncode == 1 and f"{address} is unavailable" in result.stderr


def test_chat_keeps_the_conversation_and_the_document(scripted, tmp_path):
    file = tmp_path / "notes.txt"
    file.write_text("Notes.\n")
    flags = ("--server", scripted.grpc_address, "--file", file)
    result = run_psa("chat", *flags, input="One\r\n\nTwo\n/clear\nThree")
    assert (result.returncode, result.stdout) == (0, "Fine.\n" * 3)
    assert prompts(scripted) == [
        chatml(("user", "Notes.\nOne")),
        chatml(("user", "Notes.\nOne"), ("assistant", "Fine."), ("user", "Two")),
        chatml(("user", "Notes.\nThree")),
    ]


def test_chat_takes_turns_back_and_saves_them(scripted, tmp_path):
    saved = tmp_path / "my chat.md"
    lines = ["One", "Two", "/undo", f"/save {saved}", "//three", "/retry", f"/save {saved}"]
    result = run_psa("chat", "--server", scripted.grpc_address, input="\n".join([*lines, "/a/b?"]))
    assert result.returncode == 0, result.stderr
    first, third = [("user", "One"), ("assistant", "Fine.")], ("user", "/three")
    assert prompts(scripted)[2:] == [
        chatml(*first, third),
        chatml(*first, third),
        chatml(*first, third, ("assistant", "Fine."), ("user", "/a/b?")),
    ]
    turn = "## User\n\n{}\n\n## Assistant\n\nFine.\n"
    assert saved.read_text() == turn.format("One") + "\n" + turn.format("/three")


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("/udno", "there is no command /udno"),
        ("/undo", "there is no turn"),
        ("/retry", "there is no turn"),
        ("/save", "needs the name of a file"),
        ("/save {}", "exists; choose another name"),
    ],
)
def test_chat_refuses_a_command_that_it_cannot_follow(scripted, tmp_path, line, error):
    file = tmp_path / "notes.txt"
    file.write_text("Notes.")
    result = run_psa("chat", "--server", scripted.grpc_address, input=line.format(file))
    assert result.returncode == 1 and error in result.stderr
    assert prompts(scripted) == [] and file.read_text() == "Notes."


def test_chat_drops_its_oldest_turns_and_keeps_the_document(scripted, tmp_path):
    file, saved = tmp_path / "notes.txt", tmp_path / "chat.md"
    file.write_text("Notes.\n")
    turns = [f"{word} " * 1900 + "end" for word in ["one", "two", "three", "four"]]
    lines = "\n".join([*turns, f"/save {saved}"])
    result = run_psa("chat", "--server", scripted.grpc_address, "--file", file, input=lines)
    assert (result.returncode, result.stdout) == (0, "Fine.\n" * 4)
    assert result.stderr.count("no longer sees the first turn; the document stays") == 1
    fine = ("assistant", "Fine.")
    kept = [("user", "Notes.\n" + turns[1]), fine, ("user", turns[2]), fine, ("user", turns[3])]
    assert prompts(scripted)[-1] == chatml(*kept)
    assert all(turn in saved.read_text() for turn in turns)


def test_chat_shows_progress_and_ctrl_c_stops_a_prefill(scripted, tmp_path):
    file = tmp_path / "notes.txt"
    file.write_text("word " * 2000)
    with Terminal("chat", "--server", scripted.grpc_address, "--file", file) as terminal:
        terminal.read_through("> ")
        scripted.worker.pause()
        terminal.type("One\n")
        scripted.worker.step()
        terminal.read_through("reading the prompt: 256 of 20")
        terminal.press_ctrl_c()
        terminal.read_through("(stopped)")

        scripted.will_say("\x1b[2JFine.")
        scripted.worker.resume()
        terminal.type("Two\nlines\n")
        assert "\x1b[2J" not in terminal.read_through("Fine.")
        terminal.read_through("> ")
        terminal.type("\x04")
        assert terminal.process.wait(60) == 0
    assert prompts(scripted)[-1] == chatml(("user", "word " * 2000 + "\nTwo\nlines"))


PASTE = "word " * 2000 + "\n\tcafé 🦙\n" + "more " * 1000 + "end"


@pytest.mark.sanitized
def test_chat_keeps_a_long_paste_whole_and_has_history_and_arrow_keys(scripted):
    up, left = "\x1b[A", "\x1b[D"
    with Terminal("chat", "--server", scripted.grpc_address) as terminal:
        terminal.read_through("> ")
        terminal.type("dropped")
        terminal.read_through("dropped")
        terminal.press_ctrl_c()
        terminal.read_through("Ctrl-C stops")
        for keys in "héllo\r", f"{up}{left}{left}\x7fe\r", PASTE + "\r":
            terminal.read_through("> ")
            terminal.type(keys)
            terminal.read_through("Fine.")
        terminal.read_through("> ")
        terminal.type("\x04")
        assert terminal.process.wait(60) == 0
        assert terminal.is_in_its_usual_mode()
    turns = [("user", "héllo"), ("assistant", "Fine."), ("user", "héelo"), ("assistant", "Fine.")]
    assert prompts(scripted)[-1] == chatml(*turns, ("user", PASTE))


def test_generate_keeps_a_long_paste_whole(scripted):
    with Terminal("generate", "--server", scripted.grpc_address, "--prompt-file", "-") as terminal:
        terminal.read_through("Ctrl-D")
        terminal.type(PASTE + "\r")
        terminal.read_through("end")
        terminal.type("\x04")
        terminal.read_through("Fine.")
    assert prompts(scripted) == [chatml(("user", PASTE + "\n"))]


def test_ctrl_c_stops_a_reply_and_neither_the_chat_nor_its_server():
    flags = ("--model", model_path(), "--temperature", 0, "--ignore-eos", "--max-tokens", 1000)
    with Terminal("chat", *flags) as terminal:
        for _ in range(2):
            terminal.read_through("> ")
            terminal.type("What is the capital of Japan?\n")
            terminal.read_through("Tokyo")
            terminal.press_ctrl_c()
            terminal.read_through("(stopped)")
            terminal.read_through("> ")
            terminal.type("/clear\n")
        terminal.read_through("> ")
        terminal.type("/exit\n")
        assert terminal.process.wait(60) == 0
