"""`psa eval` on the demo model, at small sizes."""

import json
import re
import shutil
from pathlib import Path

import pytest
from harness import model_path, run_psa, tiny_model

LICENCE = Path("/usr/share/common-licenses/GPL-3")
QUESTION = {
    "context": "Mira lives in Lisbon.\nShe likes it there.",
    "input": "In which city does Mira live?",
    "answers": ["Lisboa", "Lisbon"],
    "dataset": "hotpotqa",
}
MEETING = {
    "meeting_transcripts": [{"speaker": "Ann", "content": "The remote should be yellow."}],
    "general_query_list": [{"query": "What colour?", "answer": "The remote is yellow."}],
}


def run_eval(*arguments):
    return run_psa("eval", "--model", model_path(), *arguments, timeout=600)


def evaluate(*arguments):
    run = run_eval("--json", *arguments)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def write_lines(path, *records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return tmp_path_factory.mktemp("eval") / "report.html"


@pytest.fixture(scope="module")
def rows(report):
    """The default set of settings and threshold 1, on plain text in decode alone, by name."""
    found = evaluate(
        *("--data", LICENCE, "--context", 1700, "--cases", 1, "--steps", 12, "--target", 0.98),
        *("--settings", "default", "progressive:1", "--report", report),
        *("--prefill", "exact"),
    )
    return {row["setting"]: row for row in found}


def test_threshold_one_and_dense_lose_nothing(rows):
    for row in rows["dense"], rows["progressive:sketch:1"]:
        assert row["kl"] < 1e-6
        assert row["top1_agreement"] == row["block_fraction"] == 1
        assert row["true_mass_p1"] > 0.999
    # An 8-bit block with its scales; the open block adds a little.
    assert rows["dense"]["kv_type"] == "q8"
    assert rows["dense"]["kv_read_fraction"] == pytest.approx(4416 / 8192 + 0.006, abs=0.006)
    # A model that was fed the wrong tokens, or scored on them, would be far more surprised.
    assert rows["dense"]["perplexity"] < 100


def test_six_bit_keys_and_a_bound_on_the_error_stay_near_sixteen_bits():
    # Processors round differently, and one token's KL can decide the mean of a dozen steps.
    found = evaluate(
        *("--data", LICENCE, "--context", 1700, "--cases", 1, "--steps", 96, "--prefill", "exact"),
        *("--kv-type", "k6v4", "--dense-kv-type", "f16"),
        *("--settings", "progressive:1", "max-error:0.003"),
    )
    dense, whole, bounded, default = found
    assert [row["kv_type"] for row in found] == ["f16", "k6v4", "k6v4", "k6v4"]
    assert dense["kv_read_fraction"] == 1
    assert whole["kv_read_fraction"] == pytest.approx(2880 / 8192 + 0.008, abs=0.008)
    assert (bounded["setting"], bounded["max_error"]) == ("max-error:0.003", 0.003)
    assert bounded["kv_read_fraction"] < 0.6 * whole["kv_read_fraction"]
    assert default["true_mass_p1"] > 0.93
    for row in whole, bounded, default:
        assert 1e-4 < row["kl"] < 0.015


def test_the_default_keeps_its_threshold_and_saves_bytes(rows):
    (default,) = [row for row in rows.values() if row["default"]]
    assert (default["mode"], default["summary"]) == ("progressive", "sketch")
    assert default["threshold"] == 0.95
    assert 0.93 < default["true_mass_p1"] < default["true_mass_mean"] < 1
    assert 0 < default["kl"] < 0.01
    assert default["kv_read_fraction"] < 0.9 * rows["dense"]["kv_read_fraction"]
    assert [layer["layer"] for layer in default["layers"]] == list(range(30))
    assert default["kl"] < rows["sink-window:25%"]["kl"]


def test_progressive_prefill_is_compared_with_exact_and_with_rounding():
    exact, rounding, default, careless = evaluate(
        *("--data", LICENCE, "--context", 1700, "--cases", 1, "--steps", 8),
        *("--prefill-thresholds", "0.97,0.05"),
    )
    assert [row["prefill"] for row in (exact, rounding)] == ["exact", "rounding"]
    assert exact["prefill_fraction"] == rounding["prefill_fraction"] == 1
    assert careless["prefill_fraction"] < default["prefill_fraction"] < 0.9
    assert exact["kl"] == 0 < rounding["kl"] < careless["kl"]
    assert default["kl"] < careless["kl"]
    assert exact["quote_score"] > 0.8
    assert careless["relative_quote_score"] < 0.9 < 0.97 < default["relative_quote_score"]


def test_every_rule_runs_and_top_k_reads_its_share(rows):
    modes = {"dense", "progressive", "topk", "score-gap", "sink-window"}
    assert {row["mode"] for row in rows.values()} == modes
    for summary in "sketch", "cuboid-mean", "min-max", "mean", "representative":
        assert rows[f"topk:{summary}:25%"]["block_fraction"] == pytest.approx(0.25, abs=0.02)


def test_without_answers_the_target_is_top_tokens(rows):
    curve = [row for name, row in rows.items() if name.startswith("progressive:sketch")]
    keeping = [row for row in curve if row["top1_agreement"] >= 0.98]
    cheapest = min(keeping, key=lambda row: row["kv_read_fraction"])
    assert [row for row in curve if row["cheapest_for_target"]] == [cheapest]
    assert cheapest["score"] is None


def test_the_report_stands_alone(rows, report):
    page = report.read_text()
    assert all(name in page for name in rows)
    assert "Blocks needed, by layer" in page
    assert not re.search(r"<script|src=|href=|url\(", page)


def test_scores_answers_by_each_datasets_metric(tmp_path):
    data = write_lines(tmp_path / "mixed.jsonl", QUESTION, MEETING)
    found = evaluate("--data", data, "--settings", "dense", "--max-tokens", 16)
    dense = {row["dataset"]: row for row in found if row["mode"] == "dense"}
    assert dense["hotpotqa"]["metric"] == "f1"
    assert "Lisbon" in dense["hotpotqa"]["answers"][0]["text"]
    assert dense["hotpotqa"]["score"] > 0
    assert dense["qmsum"]["metric"] == "rouge_l"


def test_a_window_loses_the_pass_key_that_dense_finds():
    # Long enough for progressive attention to skip blocks.
    found = evaluate("--passkey", "--context", 2200, "--cases", 1, "--settings", "sink-window:2")
    rows = {row["mode"]: row for row in found}
    scores = {mode: row["score"] > 0 and row["relative_score"] for mode, row in rows.items()}
    assert scores == {"dense": 1, "progressive": 1, "sink-window": 0}
    assert rows["progressive"]["block_fraction"] < 0.7


def test_the_default_row_prefills_as_a_server_does():
    found = evaluate(
        *("--data", LICENCE, "--context", 1700, "--cases", 1, "--steps", 4),
        *("--settings", "progressive:1@exact", "dense@0.97"),
    )
    rows = {row["setting"]: row for row in found}
    default = rows["progressive:sketch:0.95"]
    assert (default["prefill"], default["prefill_threshold"]) == ("progressive:0.97", 0.97)
    assert rows["progressive:sketch:1@exact"]["kl"] < 1e-6 < rows["dense@0.97"]["kl"]
    assert default["kl"] != rows["dense@0.97"]["kl"]
    assert [row for row in found if "verdict" in row] == [default]


def test_each_setting_writes_its_own_answers_to_the_tasks():
    found = evaluate(
        *("--tasks", "--context", 600, "--questions", 4, "--pool-size", "256MiB"),
        *("--settings", "topk:2"),
    )
    rows = {(row["dataset"], row["mode"]): row for row in found}
    kinds = {"tasks", *(f"tasks/{kind}" for kind in ("keys", "hops", "count", "copy", "length"))}
    assert {dataset for dataset, _ in rows} == kinds
    # So short a context is read whole.
    dense, default = rows["tasks", "dense"], rows["tasks", "progressive"]
    assert len(dense["answers"]) == 13 and default["answers"] == dense["answers"]
    assert (default["relative_score"], default["relative_score_error"]) == (1, 0)
    assert default["recommended"] and "provisional" in default["verdict"][-1]
    # This model mixes the lockers up, but it gives a code, and two blocks do not suffice for that.
    codes = {
        mode: sum(bool(re.search(r"\d{5}", a["text"])) for a in rows["tasks/keys", mode]["answers"])
        for mode in ("dense", "topk")
    }
    assert codes["topk"] < codes["dense"] == 4
    assert rows["tasks/length", "dense"]["score"] > 1


@pytest.mark.sanitized
def test_the_text_ends_with_a_verdict():
    run = run_psa("eval", "--model", tiny_model(), "--tasks", "--context", 900, "--questions", 1)
    assert run.returncode == 0, run.stderr
    assert re.search(r"\nLost: .+\nGained: .+ times as fast.+\nAdvice: Use .+\n$", run.stdout)


def test_the_way_a_file_was_saved_changes_nothing(tmp_path):
    plain = write_lines(tmp_path / "plain.jsonl", QUESTION, QUESTION)
    windows = "\n" + plain.read_text().replace("\n", "\r\n\r\n")
    saved = [tmp_path / "bom.jsonl", tmp_path / "wide.jsonl", tmp_path / "mac.jsonl"]
    saved[0].write_bytes(windows.encode("utf-8-sig"))
    saved[1].write_bytes(windows.encode("utf-16"))
    saved[2].write_text((json.dumps(QUESTION | {"length": float("nan")}) + "\r") * 2)
    saved.append(tmp_path / "array.json")
    saved[3].write_bytes(json.dumps([QUESTION] * 2, indent=2).encode("utf-16"))
    found = evaluate("--data", plain, *saved, "--settings", "dense", "--max-tokens", 0)
    results = [(row["cases"], row["perplexity"]) for row in found if row["mode"] == "dense"]
    assert results == [(2, pytest.approx(results[0][1]))] * 5


def test_a_malformed_line_is_named_and_an_older_report_is_kept(tmp_path):
    data = tmp_path / "bad.jsonl"
    data.write_text(json.dumps(QUESTION) + '\n\n{"context": \n')
    report = tmp_path / "report.html"
    report.write_text("older")
    run = run_eval("--data", data, "--report", report)
    assert (run.returncode, run.stdout) == (1, "")
    assert f"{data}:3: not JSON" in run.stderr
    assert report.read_text() == "older"


@pytest.mark.sanitized
def test_the_report_replaces_an_older_one_and_no_input(tmp_path):
    data = write_lines(tmp_path / "d.jsonl", QUESTION)
    model = Path(shutil.copy(tiny_model(), tmp_path))
    before = data.read_bytes(), model.read_bytes()
    (tmp_path / "link").symlink_to(model)
    (tmp_path / "page").write_text("older")
    flags = ("eval", "--model", model, "--data", data, "--max-tokens", 2, "--report")
    for report in data, tmp_path / "link":
        run = run_psa(*flags, report)
        assert run.returncode == 1 and "would replace the input" in run.stderr
    assert run_psa(*flags, tmp_path / "page").returncode == 0
    assert "<svg" in (tmp_path / "page").read_text()
    assert (data.read_bytes(), model.read_bytes()) == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give --data"),
        (["--data", "/no/such/file"], "/no/such/file"),
        (["--passkey", "--cases", 0], "--cases is 0"),
        (["--tasks", "--questions", 0], "--questions is 0"),
        (["--tasks", "--context", 20], "no room for the tasks' document"),
        (["--tasks", "--pool-size", "1MiB"], "pool"),
        (["--passkey", "--target", 98], "--target is 98"),
        (["--passkey", "--settings", "topk:1"], 'setting "topk:1"'),
        (["--passkey", "--report", "/no/such/page.html"], "cannot write /no/such/page.html"),
        (["--passkey", "--context", 8190], "context of 8192; give --context 8096 or less"),
    ],
)
def test_bad_flags_are_named_before_any_work(arguments, cause):
    run = run_eval(*arguments)
    assert run.returncode == 1
    assert cause in run.stderr
    assert "case 1" not in run.stderr
