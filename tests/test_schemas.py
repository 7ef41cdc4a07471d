"""A schema's grammar allows a value exactly if the jsonschema package calls it valid."""

import decimal
import json
import math
import random
import subprocess
from typing import Annotated, Literal

import jsonschema
import pydantic
import pydantic.json_schema
import pytest
from harness import REPO, model_path

# With characters that JSON escapes, and those of two and four bytes.
LETTERS = ["a", "b", "7", " ", '"', "\\", "\n", "\x1b", "é", "😀"]
ATOMS = ["a", "b", r"\d", '"', r"\\", r"\n", "é", "😀", ".", "[^é]", '[a"\\n]', r"[^\d\\]", r"\s"]


@pytest.fixture(scope="module")
def probe():
    command = [REPO / "bazel-bin/grammar/probe", model_path()]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, encoding="utf-8", **pipes) as process:

        def ask(schema, texts):
            print(json.dumps({"schema": schema, "texts": texts}), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def spell(value):
    """As JSON, without an exponent."""
    if isinstance(value, float):
        return format(decimal.Decimal(repr(value)), "f")
    return json.dumps(value, ensure_ascii=False)


def compare(probe, schema, values):
    """Returns how many of the values are valid."""
    validator = jsonschema.validators.validator_for(schema)(schema)
    expected = [validator.is_valid(value) for value in values]
    answer = probe(schema, [spell(value) for value in values])
    if "error" in answer:
        assert "allows no value" in answer["error"] and not any(expected), (schema, answer)
        return 0
    for verdicts in (answer["allowed"], answer["valid"]):
        wrong = [v for v, got, want in zip(values, verdicts, expected, strict=True) if got != want]
        assert not wrong, (schema, answer)
    return sum(expected)


def random_pattern(rng, depth=2):
    def piece():
        kind = rng.randrange(10) if depth else 9
        if kind == 0:
            return f"(?{rng.choice('=!')}{random_pattern(rng, depth - 1)})"
        if kind == 1:
            atom = f"({random_pattern(rng, depth - 1)}|{random_pattern(rng, depth - 1)})"
        else:
            atom = rng.choice(ATOMS)
        return atom + rng.choice(["", "", "*", "+", "?", "{2}", "{0,3}", "*?"])

    start, end = ["^", "$"] if depth == 2 and rng.random() < 0.6 else ["", ""]
    middle = "".join(piece() for _ in range(rng.randint(1, 2)))
    return rng.choice([start, start, "^" * (rng.random() < 0.2)]) + middle + end


def test_patterns_and_lengths(probe):
    rng, valid = random.Random(0), 0
    for _ in range(80):
        schema = {"type": "string"}
        if rng.random() < 0.9:
            schema["pattern"] = random_pattern(rng)
        if rng.random() < 0.3 or "pattern" not in schema:
            schema |= {"minLength": rng.randint(0, 2), "maxLength": rng.randint(2, 4)}
        # Python's `$` also matches before a last line end, and ECMAScript's does not.
        texts = {"".join(rng.choices(LETTERS, k=rng.randrange(6))).rstrip("\n") for _ in range(60)}
        valid += compare(probe, schema, sorted(texts))
    assert 500 < valid < 2500


def test_ranges_of_numbers(probe):
    rng, valid = random.Random(0), 0
    bounds = [0, 1e-8, 1e-7, 0.1, 0.3, 1, 9.99, 10, 123.456789012, 1e15]
    bounds = sorted({sign * bound for bound in bounds for sign in (1, -1)})
    values = [math.nextafter(bound, to) for bound in bounds if bound for to in (-1e99, 1e99)]
    values += [*bounds, *(bound / 2 for bound in bounds), 100.0, 1e30]
    for _ in range(60):
        low, high = sorted(rng.sample(bounds, 2))
        schema = {"type": "number"}
        for bound, keywords in [(low, "Minimum"), (high, "Maximum")]:
            schema[rng.choice([keywords.lower(), f"exclusive{keywords}", "default"])] = bound
        valid += compare(probe, schema, values)
    assert valid > 1000


class WithDecimalPatterns(pydantic.json_schema.GenerateJsonSchema):
    """Some releases of Pydantic write these by default."""

    def get_decimal_pattern(self, schema):
        return self.build_decimal_pattern(schema)


def pydantic_schema(annotation, **constraints):
    adapter = pydantic.TypeAdapter(Annotated[annotation, pydantic.Field(**constraints)])
    return adapter.json_schema(schema_generator=WithDecimalPatterns)


DRAFT_4 = {"$schema": "http://json-schema.org/draft-04/schema#"}
DRAFT_7 = {"$schema": "http://json-schema.org/draft-07/schema#"}
NUMBER, STRING = {"type": "number"}, {"type": "string"}
KEY = Annotated[str, pydantic.Field(pattern="^k", max_length=3)]
PROSE = 'She said "no",\n\tand left. ' * 20
# Each has a schema, the values that are valid, and some that are not.
SHAPES = {
    "a quote": (STRING | {"pattern": '^a"b$'}, ['a"b'], ["ab"]),
    "a long class": (STRING | {"pattern": "^[^é]{1,30}$"}, ['"\n' * 15], ["", "é", "x" * 31]),
    "a prefix": (STRING | {"pattern": "^https://"}, ["https://a.b/c"], ["http://a"]),
    "a prefix and a length": (
        STRING | {"pattern": "^She", "maxLength": 300},
        [PROSE[:300]],
        [PROSE[:301]],
    ),
    "long text": (
        STRING | {"minLength": 200, "maxLength": 500},
        [PROSE[:200], PROSE[:500]],
        [PROSE[:199], PROSE[:501]],
    ),
    "many states": (
        STRING | {"pattern": "^[A-Z][^é]{0,150}[.]$"},
        [PROSE[:151] + "."],
        [PROSE[:152] + "."],
    ),
    "every double": (NUMBER | {"minimum": -1.7e308, "maximum": 1.7e308}, [-1.5, 1e99], ["a"]),
    "cases": (STRING | {"pattern": "(?i)^[a-c]x$"}, ["Bx", "bX"], ["dx"]),
    "several patterns": (
        STRING | {"allOf": [STRING | {"pattern": "^ab"}, {"pattern": "bc$"}]},
        ["abc", "ab-bc"],
        ["ab", "bc"],
    ),
    "e-mail": (
        STRING | {"format": "email", "pattern": r"^(?!\.)(?!.*\.\.)[\w.]+@([a-z]+\.)+[a-z]{2,}$"},
        ["a.b@c.de"],
        [".a@c.de", "a..b@c.de", "a@c"],
    ),
    "decimal": (pydantic_schema(decimal.Decimal), [1.5, "-3.10", ".5"], ["-.", "1.2.3"]),
    "money": (
        pydantic_schema(decimal.Decimal, max_digits=5, decimal_places=2, ge=0),
        [0, "123.45"],
        [-1, "+.", "1.234"],
    ),
    "decimal that looks ahead": (
        STRING | {"pattern": r"^(?!^[-+.]*$)[+-]?0*(?=[\d.]{1,6}0*$)\d{0,3}\.\d{0,2}0*$"},
        ["-123.450"],
        ["-.", "1234.5"],
    ),
    "tuple": (pydantic_schema(tuple[int, str]), [[1, "a"]], [[1], ["a", 1], [1, "a", 2]]),
    "tuple of draft 7": (
        DRAFT_7 | {"type": "array", "items": [NUMBER, True], "additionalItems": STRING},
        [[1, None], [1, 2, "a"]],
        [["a"], [1, 2, 3]],
    ),
    "record": (
        {"type": "object", "propertyNames": STRING, "additionalProperties": NUMBER},
        [{}, {'"é': 1, "b": 2}],
        [{"a": "b"}],
    ),
    "record of every name": (
        {"type": "object", "propertyNames": {"enum": ["a", "b"]}, "required": ["a", "b"]}
        | {"additionalProperties": NUMBER | {"minimum": 0}},
        [{"a": 1, "b": 2}],
        [{"a": 1}, {"a": 1, "b": -2}, {"a": 1, "b": 2, "c": 3}],
    ),
    "record of some names": (pydantic_schema(dict[Literal["a", "b"], int]), [{"b": 1}], [{"c": 1}]),
    "record of a pattern": (pydantic_schema(dict[KEY, int]), [{"k1": 1}], [{"k123": 1}]),
    "optional": ({"anyOf": [{"not": {}}, STRING]}, ["a"], [1]),
    "fractional bounds": ({"type": "integer", "minimum": 0.5, "maximum": 2.5}, [1, 2], [0, 3]),
    "whole multiples": (NUMBER | {"multipleOf": 5}, [-5, 0, 125], [7, 2.5]),
    "bounds of draft 4": (DRAFT_4 | NUMBER | {"minimum": 1, "exclusiveMinimum": True}, [1.5], [1]),
    "filtered values": (STRING | {"enum": ["a", "bb", 1], "minLength": 2}, ["bb"], ["a", 1]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_what_generators_write(probe, shape):
    schema, valid, invalid = SHAPES[shape]
    assert compare(probe, schema, valid + invalid) == len(valid)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("(?<=a)b", "a lookbehind"),
        (r"(a)\1", r"the escape \1"),
        (r"\p{L}", r"the escape \p"),
        (r"\bword", "a word boundary"),
        ("a)(b", "closes nothing"),
        ("[a", "not closed"),
        ("[b-a]", "a wrong range"),
        ("a{2,1}", "a wrong count"),
        ("a**", "a repeat of nothing"),
        ("(" * 999 + ")" * 999, "nested too deeply"),
        ("^a$b", "allows no value"),
        ("a.{40}$", "is too complex"),
    ],
    ids=lambda value: value[:20],
)
def test_a_pattern_that_cannot_be_followed_is_named(probe, pattern, words):
    error = probe(STRING | {"pattern": pattern}, [])["error"]
    assert words in error and pattern[:20] in error
