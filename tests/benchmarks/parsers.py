"""Fuzz the formula and query parsers. Every failure must be one of the package's own errors.

`--only` picks by a regular expression: formulas and queries.
"""

from tests.benchmarks.common import KEYS, parse_arguments, print_table_header, print_row

import random
import re
import time
import traceback
import warnings

import numpy as np
import pandas as pd

import tsmsm_econ as tm
from tsmsm_econ.exceptions import TsmsmError
from tsmsm_econ.panel.index import Panel

COLUMNS = ["x", "y", "a", "t", "id", "g", "digits", "day", "flag", "holes", "10yr", "real gdp"]
VALUES = ["0", "1", "2", "-1", "0.5", "1e999", "1j", "'u'", "'7'", "None", "True", "[1, 2]", "[]"]
NOISE = [*"()[]{},.:;~+-*/^%@`'\"\\#$?!=<>&| \n\t\0é²", "lambda", " in ", " if ", "**", "Q(", ":="]
FORMULA = [
    *(f"{{}} {sign} {{}}" for sign in ("+", "+", "+", "-", "*", ":", "/", "**")),
    *(f"{name}({{}})" for name in ("lag", "diff", "cum", "first", "lead", "C", "I", "Q", "np.log")),
    *(f"{name}({{}}, {{}})" for name in ("lag", "cum", "C", "bs", "cr", "te", "FixedEffects")),
    *("({})", "I({} > {})", "I({}[{}])", "center({})", "C({}, levels={})", "lag({}, fill={})"),
    *("C({}, Treatment({}))", "C({}, Poly)", "bs({}, df=4)", "{} + EntityEffects", "C()", "Q()"),
    *("lag({}, range(1, 3))", "I({}.mean())", "lag(*{})", "FixedEffects({})", "Q('10yr')"),
]
QUERY = [
    *(f"{{}} {sign} {{}}" for sign in ("<", ">=", "==", "!=", "in", "and", "|", "+", "/", "%")),
    *(f"{{}}.{name}({{}})" for name in ("isin", "gt", "astype", "str.contains")),
    *("({})", "~{}", "not {}", "-{}", "abs({})", "{}.between({}, {})", "{}.isna()", "{}[{}]"),
    *("{} < {} < {}", "{}.dt.year", "@cut", "@several", "@absent", "`real gdp`", "{} > @cut"),
]


def make_panel():
    rng, size = np.random.default_rng(0), 72
    data = pd.DataFrame(rng.normal(size=(size, 4)), columns=["x", "y", "10yr", "real gdp"])
    return data.assign(
        id=np.arange(size) // 6,
        t=np.arange(size) % 6,
        a=rng.integers(0, 2, size),
        g=rng.choice(["u", "v", "w"], size),
        digits=rng.integers(1, 15, size).astype(str),
        day=pd.date_range("2001-01-01", periods=size),
        flag=data.x > 0,
        holes=data.x.where(data.y > -1).astype("float32"),
    )


def generate_sentence(draw, rules, depth):
    if depth == 0 or draw.random() < 0.2:
        return draw.choice(COLUMNS if draw.random() < 0.75 else VALUES)
    return re.sub("{}", lambda _: generate_sentence(draw, rules, depth - 1), draw.choice(rules))


def add_typos(draw, text):
    for _ in range(draw.choice((0, 0, 1, 2))):
        at = draw.randrange(len(text) + 1)
        text = text[:at] + draw.choice(["", *NOISE]) + text[at + draw.randrange(2) :]
    return text


def fuzz_formulas(draw, data):
    fragment = generate_sentence(draw, FORMULA, draw.randrange(1, 4))
    outcome, options = "y ~ a", {"treatment": "a"}
    role = draw.choice(("right", "right", "left", "propensity", "adjust", "confounders"))
    whole = {
        "right": f"y ~ a + {fragment}",
        "left": f"{fragment} ~ a",
        "propensity": f"a ~ {fragment}",
    }
    text = add_typos(draw, whole.get(role, fragment))
    if role in ("right", "left"):
        outcome = text
    else:
        options = {role: text} if role == "propensity" else options | {role: text}
    options |= {"history": 2} if role == "adjust" else {}
    model = tm.Counterfactual if role == "confounders" else tm.MSM
    return f"{role}: {text!r}", lambda: model.from_formula(outcome, data, **KEYS, **options)


def fuzz_queries(draw, data):
    text = add_typos(draw, generate_sentence(draw, QUERY, draw.randrange(1, 4)))
    scope = {"cut": 5, "several": {1, 2}}
    return repr(text), lambda: Panel.from_frame(data, "id", "t").query(text, scope, "subset")


if __name__ == "__main__":
    args, data, raw = parse_arguments(__doc__, seconds=60, seed=0), make_panel(), {}
    warnings.simplefilter("ignore")
    print_table_header("parser", "cases", "accepted", "refused", "raw exceptions")
    for fuzzer in (f for f in (fuzz_formulas, fuzz_queries) if re.search(args.only, f.__name__)):
        draw, counts, end = random.Random(args.seed), [0, 0, 0], time.process_time() + args.seconds
        while time.process_time() < end:
            text, call = fuzzer(draw, data)
            try:
                call()
                counts[0] += 1
            except TsmsmError:
                counts[1] += 1
            except Exception as error:
                counts[2] += 1
                ours = [f for f in traceback.extract_tb(error.__traceback__) if "tsmsm_" in f[0]]
                raw.setdefault((ours[-1].name, type(error).__name__), f"{text}: {error}")
        print_row(fuzzer.__name__.removeprefix("fuzz_"), sum(counts), *counts)
    for location, example in raw.items():
        print(*location, example[:300])
    raise SystemExit(bool(raw))
