"""Prints scores.jsonl: pairs of texts, with what other programs score them.

    pip install rouge rouge-score jieba fuzzywuzzy
    python make_scores.py CHECKOUT/LongBench > scores.jsonl

CHECKOUT is a clone of github.com/THUDM/LongBench, whose metrics.py gives "f1" and "rouge_l".
"""

import importlib
import json
import random
import sys

from rouge_score.rouge_scorer import RougeScorer

PAIRS = [
    ("The Eiffel Tower!", "eiffel tower"),
    ("an apple a day", "Another theatre, the end"),
    ("the", "a"),
    ("", "nothing came"),
    ("...", "only stops"),
    ("yes yes yes", "yes no yes"),
    ("U.S. costs rose 3.5%. ", "US costs rose. They rose 3.5%. "),
    ("It's well-known", "its wellknown"),
    ("ÉCOLE Straße İz", "école STRASSE i\u0307z"),
    ("“the” end—a start", "“ ” end— start"),
    ("one\u00a0two\u2003three\x1ffour\nfive", "one two three four five"),
    ("東京 は 首都", "首都 は 東京"),
    ("b a. a b. c", "a b c"),
]
WORDS = ["red", "fox", "ran", "far", "owl", "sat", "up", "dry", "elm", "low"]
NOISE = ["The", "the", "a", "Red", "fox,", "ran.", "up.", ".", "\n"]


def main() -> None:
    sys.path.insert(0, sys.argv[1])
    longbench = importlib.import_module("metrics")
    draw = random.Random(1)

    def messy() -> str:
        return " ".join(draw.choices(WORDS + NOISE, k=draw.randint(3, 16)))

    def plain() -> str:
        """One sentence of distinct lower-case words, where the two ROUGE-Ls must agree."""
        return " ".join(draw.sample(WORDS, draw.randint(2, 9)))

    def show(prediction: str, reference: str, **scores: float) -> None:
        rounded = {name: round(score, 9) for name, score in scores.items()}
        print(json.dumps({"prediction": prediction, "reference": reference, **rounded}))

    for pair in PAIRS + [(messy(), messy()) for _ in range(40)]:
        show(*pair, f1=longbench.qa_f1_score(*pair), rouge_l=longbench.rouge_score(*pair))
    for pair in [(plain(), plain()) for _ in range(15)]:
        show(*pair, rouge_score=RougeScorer(["rougeL"]).score(*pair[::-1])["rougeL"].fmeasure)


if __name__ == "__main__":
    main()
