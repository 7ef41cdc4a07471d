"""Seeded JSON schemas that use each supported keyword."""

NAMES = ["name", "city", "n", "größe", "a b", "type", "items", "$x", "id", "ok"]


def scalar(rng):
    low = rng.randint(-50, 50)
    high = low + rng.randint(2, 200)
    return rng.choice(
        [
            {"type": "string"},
            {"type": "string", "minLength": rng.randint(0, 3), "maxLength": rng.randint(3, 12)},
            {"type": "string", "pattern": rng.choice([r"^[A-Z]{2}-\d{1,3}$", "^(ab|c.){1,2}$"])},
            {"type": "string", "pattern": rng.choice(['^a"b$', "^[^é]{1,9}$"])},
            {"type": "string", "pattern": "^(?!b)[ab]", "maxLength": 6},
            {"type": "number", "minimum": 1e-8, "maximum": 1e-7},
            {"type": "string", "format": rng.choice(["date", "ipv4"])},
            {"type": "integer", "minimum": low, "maximum": high},
            {"type": "integer", "minimum": low, "maximum": low + 30, "multipleOf": 7},
            {"type": "number", "exclusiveMinimum": low / 4, "exclusiveMaximum": high / 4},
            {"type": "boolean", "description": "Whether it is so."},
            {"type": ["boolean", "null"]},
            {"enum": rng.sample(["red", "東京", 'a "b"', 3, None, [1]], 3)},
            {"type": "string", "enum": ["yes", "no", 0]},
            {"const": rng.choice(["x", 1.5, {"k": []}])},
        ]
    )


def any_schema(rng, depth):
    kind = rng.randrange(10) if depth else 9
    if kind == 0:
        return an_object(rng, depth - 1)
    if kind == 1:
        items = any_schema(rng, depth - 1)
        return {"type": "array", "items": items, "minItems": rng.randint(0, 2), "maxItems": 2}
    if kind == 2:
        return {"type": "array", "prefixItems": [scalar(rng), scalar(rng)], "items": False}
    if kind == 3:
        return {"anyOf": [any_schema(rng, depth - 1), {"type": "null"}]}
    if kind == 4:
        return rng.choice([{"$ref": "#/$defs/shared"}, {"allOf": [scalar(rng)]}])
    return scalar(rng)


def an_object(rng, depth):
    names = rng.sample(NAMES, rng.randint(1, 3))
    return {
        "type": "object",
        "properties": {name: any_schema(rng, depth) for name in names},
        "required": rng.sample(names, rng.randint(1, len(names))),
        "additionalProperties": False,
    }


def random_schema(rng):
    return an_object(rng, depth=2) | {"$defs": {"shared": scalar(rng)}}
