"""Equivalent spellings of coefficients' names."""

import ast
import re
from collections.abc import Sequence

from ..exceptions import FormulaError
from ..validation import suggest_name
from .syntax import get_called_name

_LAG_CALL_START = re.compile(r"(?<![\w.])lag\s*\(")
_NUMBER = r"[\d.]+(?:[eE][-+]?\d+)?"
_ANY_NAME = r"[^\W\d](?:[\w.:]|\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\])*"


def merge_nested_lags(text: str, *, normalise: bool = False) -> str:
    """Rewrite `lag(lag(y))` as `lag(y, 2)`, and if `normalise` `lag(y)` as `lag(y, 1)`."""
    if not (match := _LAG_CALL_START.search(text)):
        return text
    for end in (i + 1 for i in range(match.end(), len(text)) if text[i] == ")"):
        try:
            node = ast.parse(source := text[match.start() : end], mode="eval").body
        except SyntaxError, ValueError:
            continue
        lags = []
        while (periods := _get_constant_lag(node)) is not None:
            assert isinstance(node, ast.Call)
            lags.append(periods)
            node = node.args[0]
        if len(lags) > (0 if normalise else 1):
            operand = merge_nested_lags(
                ast.get_source_segment(source, node) or "", normalise=normalise
            )
            suffix = merge_nested_lags(text[end:], normalise=normalise)
            return f"{text[: match.start()]}lag({operand}, {sum(lags)}){suffix}"
        break
    return text[: match.end()] + merge_nested_lags(text[match.end() :], normalise=normalise)


def resolve_coefficient_names(restriction: str, names: Sequence[str]) -> str:
    """Spell the coefficients in `restriction` as `names` does, or raise `FormulaError`."""
    by_key = {_remove_spaces(merge_nested_lags(name, normalise=True)): name for name in names}
    keys = sorted(by_key, key=len, reverse=True)
    known = "|".join(r"\s*".join(map(re.escape, key)) for key in keys) or "(?!)"

    def resolve_token(match: re.Match[str]) -> str:
        if unknown := match["unknown"]:
            raise FormulaError(
                f"The restriction {restriction!r} names {unknown!r}, which is not a coefficient. "
                f"{suggest_name(unknown, names)}"
            )
        return by_key[_remove_spaces(match[0])] if match["known"] else match[0]

    pattern = rf"(?P<known>{known})(?![\w.(\[:])|{_NUMBER}|(?P<unknown>{_ANY_NAME})"
    return re.sub(pattern, resolve_token, merge_nested_lags(restriction, normalise=True))


def _remove_spaces(text: str) -> str:
    return "".join(text.split())


def _get_constant_lag(node: ast.expr) -> int | None:
    """Return k if `node` is `lag(x, k)` with a literal integer k and no other option."""
    if not isinstance(node, ast.Call) or get_called_name(node) != "lag" or not node.args:
        return None
    if any(keyword.arg != "k" for keyword in node.keywords):
        return None
    match [*node.args[1:], *(keyword.value for keyword in node.keywords)]:
        case []:
            return 1
        case [ast.Constant(int(periods))]:
            return periods
    return None
