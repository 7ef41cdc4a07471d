"""The results as a bar chart in SVG, with a panel for each kind of work."""

from xml.sax.saxutils import escape

from peers.client import Json
from peers.report import OURS, OURS_DENSE, best_of

FAMILIES = {
    OURS: "PSA",
    OURS_DENSE: "PSA, dense",
    "llama.cpp": "llama.cpp",
    "ik_llama.cpp": "ik_llama.cpp",
    "vllm": "vLLM",
    "openvino": "OpenVINO",
}
COLOURS = {OURS: "#0b62c4", OURS_DENSE: "#8db7e6"}
PANEL_WIDTH, PANEL_HEIGHT, LABEL_WIDTH, LONGEST_BAR, ROW_HEIGHT = 380, 172, 96, 230, 22


def as_svg(result: Json) -> str:
    depth, streams = f"{result['depth']:,}", result["streams"]
    titles = {
        "single_decode": f"Decode at {depth} tokens, 1 stream",
        "decode": f"Decode at {depth} tokens, {streams} stream{'s' * (streams > 1)}",
        "prefill": f"Prefill of {depth} tokens",
        "short_decode": "Decode after a short prompt",
    }
    panels = [_panel(result["servers"], speed, title) for speed, title in titles.items()]
    groups = [
        f'<g transform="translate({i % 2 * PANEL_WIDTH} {30 + i // 2 * PANEL_HEIGHT})">{panel}</g>'
        for i, panel in enumerate(filter(None, panels))
    ]
    heading = f"Tokens a second: {result['model']}, {result['threads']} threads"
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{2 * PANEL_WIDTH}" '
            f'height="{30 + 2 * PANEL_HEIGHT}" font-family="sans-serif" font-size="13">',
            '<rect width="100%" height="100%" fill="white"/>',
            f'<text x="10" y="20">{escape(heading)}</text>',
            *groups,
            "</svg>\n",
        ]
    )


def _panel(rows: list[Json], speed: str, title: str) -> str:
    """Empty if nothing of this kind was measured."""
    bars = {family: row[speed] for family in FAMILIES if (row := best_of(rows, family, speed))}
    parts = [f'<text x="10" y="20" font-weight="bold">{title}</text>'] if bars else []
    for place, (family, value) in enumerate(bars.items()):
        top = 30 + place * ROW_HEIGHT
        width = round(LONGEST_BAR * value / max(bars.values()))
        parts += [
            f'<text x="10" y="{top + 13}">{FAMILIES[family]}</text>',
            f'<rect x="{LABEL_WIDTH}" y="{top}" width="{width}" height="17" '
            f'fill="{COLOURS.get(family, "#999999")}"/>',
            f'<text x="{LABEL_WIDTH + width + 6}" y="{top + 13}">{value:.1f}</text>',
        ]
    return "\n".join(parts)
