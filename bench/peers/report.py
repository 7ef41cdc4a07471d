"""The results as JSON and as a table."""

from collections.abc import Sequence
from statistics import median

from peers.client import Json
from peers.measure import Samples
from peers.servers import family_of

SPEEDS = ("short_decode", "single_decode", "decode", "prefill")
OURS, OURS_DENSE, BASELINE = "psa", "psa:dense", "baseline"
OTHER_FIGURES = ("kv_read_fraction", "question_seconds", "short_wait_seconds", "long_slowdown")
MIB = 1 << 20


def row(contender: Samples) -> Json:
    samples = {key: getattr(contender, key) for key in (*SPEEDS, *OTHER_FIGURES)}
    return {
        "name": contender.name,
        **{key: median(values) if values else None for key, values in samples.items()},
        "ready_seconds": contender.ready_seconds,
        "samples": samples,
        "error": contender.error,
    }


def memory(pss_bytes: int, weight_bytes: int, kv_bytes: int) -> Json:
    return {
        "pss_bytes": pss_bytes,
        "weight_bytes": weight_bytes,
        "kv_bytes": kv_bytes,
        "budget_bytes": weight_bytes + kv_bytes + 200 * MIB,
    }


def best_of(rows: Sequence[Json], family: str, speed: str) -> Json | None:
    """The fastest row of a peer's settings, or one of our own two."""
    ours = family in (OURS, OURS_DENSE)
    members = [
        row
        for row in rows
        if row.get(speed) and (row["name"] if ours else family_of(row["name"])) == family
    ]
    return max(members, key=lambda row: float(row[speed]), default=None)


def ratios(rows: Sequence[Json]) -> list[Json]:
    """Our speed over each other server's, which takes its best setting for each kind of work."""
    return [
        {"of": speed, "over": best["name"], "is": ours[speed] / best[speed]}
        for speed in SPEEDS
        for family in ("llama.cpp", "ik_llama.cpp", "vllm", "openvino", OURS_DENSE, BASELINE)
        if (ours := best_of(rows, OURS, speed)) and (best := best_of(rows, family, speed))
    ]


def as_text(result: Json) -> str:
    def cell(value: float | None, decimals: int) -> str:
        return f"{'-' if value is None else f'{value:.{decimals}f}':>14}"

    titles = (
        "short decode",
        "single decode",
        "decode",
        "prefill",
        "question, s",
        "KV read",
        "ready, s",
    )
    lines = [
        "{model}, {threads} threads, {streams} x {depth} tokens, on {cpu}".format(**result),
        ", ".join(f"{package} {number}" for package, number in result["versions"].items()),
        "",
        f"{'tokens a second':32}" + "".join(f"{title:>14}" for title in titles),
    ]
    for server in result["servers"]:
        cells = [cell(server.get(speed), 1) for speed in SPEEDS]
        cells.append(cell(server.get("question_seconds"), 1))
        cells += [cell(server.get("kv_read_fraction"), 3), cell(server.get("ready_seconds"), 2)]
        lines.append(f"{server['name']:32}{''.join(cells)}{'  failed' if server['error'] else ''}")
    lines.append("")
    for ratio in result["ratios"]:
        lines.append(f"{ratio['of'].replace('_', ' ')}: {ratio['is']:.2f}x {ratio['over']}")
    for server in result["servers"]:
        if server.get("long_slowdown"):
            lines.append(
                "{name}: a short prompt behind a long one waits {short_wait_seconds:.2f} s, and "
                "the long one takes {long_slowdown:.2f}x as long".format(**server)
            )
    lines.append("")
    if result["memory"]:
        sizes = {key: size / MIB for key, size in result["memory"].items()}
        lines.append(
            "psa's memory: {pss_bytes:.0f} MiB, against {budget_bytes:.0f} MiB (weights "
            "{weight_bytes:.0f} + KV {kv_bytes:.0f} + 200)".format(**sizes)
        )
    lines.append(f"cores used by all servers while idle: {result['idle_cores']:.2f}")
    return "\n".join(lines)
