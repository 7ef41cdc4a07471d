"""`psa bench` and the peer comparison's client, at small sizes. No test holds a time to a limit."""

import json
import sys
from xml.etree import ElementTree

import pytest
from harness import PSA, REPO, Server, model_path, run_psa, tiny_model

sys.path.append(str(REPO / "bench"))
from peers import client, inputs, llama_bench, measure, plot, report, servers  # noqa: E402

SMALL_LOAD = ("--context", 96, "--max-tokens", 4, "--requests", 3, "--documents", 1)


def bench(*arguments):
    run = run_psa("bench", *arguments, "--json", timeout=600)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_speed_has_a_row_for_each_depth_batch_and_setting():
    result = bench(
        *("speed", "--model", model_path(), "--depths", "256,64", "--streams", "1,2"),
        *("--kv-type", "f16"),
        *("--settings", "topk:mean:2", "--rounds", 1, "--steps", 2, "--audit"),
    )
    assert [row["depth"] for row in result["prefill"]] == [64, 256]
    rows = {(row["depth"], row["streams"], row["mode"]): row for row in result["decode"]}
    assert len(rows) == 12
    for (_, streams, _), row in rows.items():
        assert row["tokens_per_second"] == pytest.approx(1000 * streams / row["step_ms"])
        assert row["audited_step_ms"] is not None
        limit_ms = 1000 * row["bytes_per_step"] / row["read_bytes_per_second"]
        assert row["bandwidth_share"] == pytest.approx(limit_ms / row["step_ms"])
    # A second stream adds its KV, 30 layers of 3 heads of 64 channels, but no weights.
    added = rows[256, 2, "dense"]["bytes_per_step"] - rows[256, 1, "dense"]["bytes_per_step"]
    assert added == pytest.approx(258.5 * 30 * 3 * 64 * 4)
    assert rows[256, 1, "topk"]["kv_read_fraction"] == pytest.approx(0.27, abs=0.02)


def test_speed_keeps_its_streams_for_the_next_run_and_then_times_no_prefill(tmp_path):
    def run():
        return bench(
            *("speed", "--model", tiny_model(), "--depths", "100,2000", "--streams", 2),
            *("--rounds", 1, "--steps", 2, "--prefill-dir", tmp_path / "kv"),
        )

    cold, cached = run(), run()
    assert all(row["tokens_per_second"] > 0 for row in cold["prefill"])
    assert [row["tokens_per_second"] for row in cached["prefill"]] == [None, None]
    reads = [[row["kv_read_fraction"] for row in result["decode"]] for result in (cold, cached)]
    assert reads[1] == pytest.approx(reads[0], abs=0.01)


def test_attention_alone_reads_less_where_scores_spread():
    def rows(*arguments):
        return bench("attention", "--contexts", "2048,4096", "--rounds", 1, *arguments)["rows"]

    short, long = rows()
    # Eight heads of 8-bit blocks, of 128 channels, with their scales and sketches.
    assert short["cache_bytes"] == long["cache_bytes"] / 2 == 8 * 64 * (8192 + 576 + 1792)
    assert 0 < long["scratch_bytes"] < long["cache_bytes"]
    assert long["kv_read_fraction"] < 0.3
    for row in rows("--block-spread", 0, "--row-spread", 0):
        assert row["block_fraction"] >= 0.95


def test_pool_has_a_row_for_each_variant_and_leaves_no_folder(tmp_path):
    run = run_psa(
        *("bench", "pool", "--model", tiny_model(), "--depth", 2048, "--streams", 2),
        *("--max-step-tokens", 32, "--steps", 2, "--json"),
        env={"TMPDIR": str(tmp_path)},
    )
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    rows = {row["variant"]: row for row in result["rows"]}
    assert {"frequency", "lru", "fifo", "not pipelined", "per layer", "dense"} < set(rows)
    whole = rows.pop("all in the pool")
    assert (whole["hit_rate"], whole["disk_bytes_per_step"], whole["kept_speed"]) == (1, 0, 1)
    for row in rows.values():
        assert row["pool_bytes"] == pytest.approx(0.4 * result["kv_bytes"], rel=0.03)
    assert rows["dense"]["disk_bytes_per_step"] >= 0.6 * result["kv_bytes"]
    assert list(tmp_path.iterdir()) == []


def test_load_searches_against_a_real_server(server):
    result = bench(
        "load", "--server", server.grpc_address, *SMALL_LOAD, "--batch", 2, "--max-runs", 2
    )
    step = result["reference_step_ms"]
    assert result["slos"]["strict"]["between_tokens_p99_ms"] == pytest.approx(5 * step)
    assert result["slos"]["relaxed"]["between_tokens_p99_ms"] == pytest.approx(25 * step)
    assert len(result["runs"]) == 2
    for run in result["runs"]:
        assert (run["finished"], run["failed"], run["cached_share"]) == (3, 0, 0)
        assert run["tokens_per_second"] == pytest.approx(12 / run["seconds"])
        assert run["first_token_ms"]["p50"] > run["queue_ms"]["p50"]
    server.wait_until_idle()


def test_load_finds_the_reference_step_however_slowly_prompts_are_let_in():
    with Server("--prefill-chunk", 2, "--max-context", 404) as server:
        result = bench(
            *("load", "--server", server.grpc_address, "--context", 400, "--max-tokens", 4),
            *("--requests", 1, "--batch", 2, "--rates", 100),
        )
    assert result["reference_step_ms"] > 0


def test_load_sends_its_attention_setting(server):
    result = bench(
        *("load", "--server", server.grpc_address, *SMALL_LOAD, "--prompts", "repeated"),
        *("--rates", 100, "--reference-step-ms", 0.01, "--top-k-blocks", 2),
    )
    (run,) = result["runs"]
    assert run["kv_read_fraction"] < 0.5
    assert result["slos"]["relaxed"]["highest_kept_rate"] is None
    server.wait_until_idle()


def test_bad_flags_are_named(server, tmp_path):
    (tmp_path / "short.txt").write_text("Too few words.")
    speed = ("speed", "--model", model_path())
    load = ("load", "--server", server.grpc_address)
    for arguments, cause in [
        ((*speed, "--depths", 8192), "context of 8192"),
        ((*speed, "--streams", "1,0"), "--streams is 0"),
        ((*speed, "--data", tmp_path / "short.txt"), "too few for 1 streams"),
        (("attention", "--head-size", 48), "multiple of 32"),
        (("attention", "--contexts", 31), "--contexts is 31"),
        (("attention", "--contexts", 1 << 24, "--kv-heads", 256), "free memory"),
        ((*load, "--context", 8192), "context of 8192"),
        ((*load, "--prompts", "warm"), "cold or repeated"),
        ((*load, "--rates", 0), "--rates is 0"),
        ((*load, *SMALL_LOAD, "--reference-step-ms", 1, "--threshold", 2), "threshold"),
        (("load", "--server", f"unix:{tmp_path}/absent"), "absent"),
    ]:
        run = run_psa("bench", *arguments)
        assert (run.returncode, run.stdout) == (1, ""), arguments
        assert cause in run.stderr


def test_the_peer_comparison_can_drive_psa(tmp_path):
    setup = servers.Setup(PSA, model_path(), tmp_path, 2, streams=1, context=0, kv_bytes=0)
    with servers.start_psa(setup) as process:
        prompts = inputs.make_prompts(
            ["One, two, three, four. " * 40],
            lambda text: client.tokenize(process.port, text),
            1,
            64,
        )
        dense = measure.Contender("psa", process, {"attention": {"mode": "dense"}})
        measure.time_prefill(dense, prompts, 4)
        measure.time_single_decode(dense, prompts, 4)
        measure.time_decode(dense, prompts, 4)
        # The supervisor alone would hold less than the weights.
        assert measure.peak_memory(dense, prompts, 4) > 80 << 20
    assert len(dense.single_decode) == 1
    assert dense.question_seconds[0] > 64 / dense.prefill[0]
    # Two 8-bit blocks with their scales, and on average two 16-bit rows.
    assert dense.kv_read_fraction == [pytest.approx((2 * 4416 + 2 * 256) / (66 * 256))]
    assert not client.is_healthy(process.port)


def test_llama_benchs_prefill_is_what_the_long_run_adds():
    samples = measure.Samples("llama.cpp:flash")
    short, long = llama_bench.Timing(1, 3), llama_bench.Timing(4, 13)
    llama_bench.add_samples(samples, 1032, 16, short, long)
    assert (samples.prefill, samples.short_decode, samples.decode) == ([100], [16], [4])
    assert samples.question_seconds == [pytest.approx(10.32 + 127 / 4)]


def test_llama_bench_gets_each_peers_setting_and_its_failure_is_shown(tmp_path):
    program, told = tmp_path / "llama-bench", tmp_path / "arguments"
    builds = {"llama.cpp": program, "ik_llama.cpp": program}
    setup = servers.Setup(PSA, "m.gguf", tmp_path, 2, 1, context=0, kv_bytes=0, builds=builds)
    result = json.dumps([{"avg_ns": 5e8}], indent=2)
    program.write_text(f"#!/bin/sh\necho \"$@\" >{told}\necho '[a note]' '{result}'\n")
    program.chmod(0o755)
    for name, flags in [
        ("llama.cpp:flash-no-repack", "-ctk f16 -ctv f16 -fa 1 --repack 0 -n 8 -d 900"),
        ("ik_llama.cpp:flash-q8-repack", "-ctk q8_0 -ctv q8_0 -fa 1 -rtr 1 -n 0 -gp 900,8"),
    ]:
        assert llama_bench.run(name, setup, 900, 8).decode_seconds == 0.5
        assert f"-m m.gguf -t 2 {flags} " in told.read_text()
    program.write_text("#!/bin/sh\necho no such model >&2\n")
    with pytest.raises(client.BenchmarkError, match="no such model"):
        llama_bench.run("llama.cpp:flash", setup, 900, 8)


def test_peers_are_timed_only_while_all_streams_decode():
    early = client.Reply(0, [1, 5, 9, 10, 11], {"completion_tokens": 5})
    late = client.Reply(0, [9, 10, 11, 11.1, 11.2], {"completion_tokens": 5})
    assert client.decode_rate([early, late]) == pytest.approx(2)
    with pytest.raises(client.BenchmarkError, match="never decoded at the same time"):
        client.decode_rate([early, client.Reply(0, [12, 13], {"completion_tokens": 2})])


def test_each_peer_is_compared_at_its_best_setting_for_the_work():
    def row(name, decode, prefill):
        return {"name": name, "short_decode": None, "decode": decode, "prefill": prefill}

    rows = [row("psa", 40, 90), row("llama.cpp:a", 10, 30), row("llama.cpp:b", 5, 45)]
    assert report.ratios([*rows, {"name": "vllm:failed"}]) == [
        {"of": "decode", "over": "llama.cpp:a", "is": 4},
        {"of": "prefill", "over": "llama.cpp:b", "is": 2},
    ]


def test_the_plot_has_a_bar_for_each_family_at_its_best():
    speeds = {"psa": 80, "psa:dense": 40, "llama.cpp:a": 5, "llama.cpp:b": 10}
    rows = [{"name": name, "decode": speed} for name, speed in speeds.items()]
    result = {"model": "<a&b>", "threads": 2, "depth": 7680, "streams": 1, "servers": rows}
    heading, panel = ElementTree.fromstring(plot.as_svg(result))[1:]
    assert "<a&b>" in heading.text
    widths = [int(bar.get("width")) for bar in panel.findall("{*}rect")]
    assert [width / widths[0] for width in widths] == pytest.approx([1, 0.5, 0.125], abs=0.01)
