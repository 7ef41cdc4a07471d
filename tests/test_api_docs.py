"""Runs every shell and Python example in docs/api.md."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from harness import PSA, REPO, environment

EXAMPLES = re.findall(
    r"^```(sh|python)\n(.*?)^```$", (REPO / "docs" / "api.md").read_text(), re.M | re.S
)


def test_the_examples_cover_each_client():
    code = "".join(code for _, code in EXAMPLES)
    assert all(client in code for client in ("curl ", "import OpenAI", "import grpc"))


@pytest.mark.parametrize(("language", "code"), EXAMPLES, ids=[kind for kind, _ in EXAMPLES])
def test_an_example_works(server, tmp_path, language, code):
    code = code.replace("127.0.0.1:8000", server.http_address)
    code = code.replace("127.0.0.1:50051", server.grpc_address)
    path = f"{PSA.parent}:{Path(sys.executable).parent}:{environment()['PATH']}"
    result = subprocess.run(
        ["bash", "-ec", code] if language == "sh" else [sys.executable, "-Bc", code],
        cwd=tmp_path,
        env=environment(PATH=path, PYTHONPATH=str(REPO / "proto"), no_proxy="127.0.0.1"),
        capture_output=True,
        encoding="utf-8",
        timeout=120,
    )
    assert result.returncode == 0, result.stderr
    # Each example ends with a comment that quotes a part of its output.
    assert re.search(r"# Prints: (.+)\n\Z", code)[1] in result.stdout
