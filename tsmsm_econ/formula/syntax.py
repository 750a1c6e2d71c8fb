"""The syntax of formulas, which needs no data: terms, quoted names, lags and syntax trees.

Operators that patsy would silently misinterpret are rejected here.
"""

import ast
import copy
import keyword
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from ..exceptions import FormulaError
from ..regression.absorb import ENTITY_TRENDS
from ..validation import MAX_LAG_COUNT, MAX_LAG_LENGTH, MAX_TERM_COUNT, check_limit, to_bounded_list

type Periods = int | Iterable[int]  # A lag, or several.
type ColumnLags = dict[str, set[float]]  # Maps each column to the lags at which it is read.

ENTITY_EFFECTS = "EntityEffects"
TIME_EFFECTS = "TimeEffects"


def parse_terms(text: object) -> patsy.ModelDesc:
    """Split a formula into terms, rejecting operators that would silently drop one."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula must be text, such as 'y ~ a'; got {type(text).__name__}.")
    if has_top_level_pipe(text):
        raise FormulaError(
            f"{text!r} uses fixest's '|'. Add fixed effects as terms, and give tm.IV the "
            "instruments in brackets: 'y ~ x + [a ~ z1 + z2] + EntityEffects + TimeEffects'. "
            "For a logical or, write I(b | c)."
        )
    term_limit_error = FormulaError(
        f"The formula has too many terms: the limit is {MAX_TERM_COUNT}. Write lags as "
        "lag(x, range(1, 9)), and dummies as C(column) or FixedEffects(column)."
    )
    try:
        if (
            text.count("+") > 4 * MAX_TERM_COUNT
            or _bound_term_count(tree := parse_formula(text)) > MAX_TERM_COUNT + 1
        ):
            raise term_limit_error
        for node in _iterate_nodes(tree):
            _check_ineffective_operator(node)
        return patsy.ModelDesc.from_formula(text)
    except RecursionError:
        raise term_limit_error from None
    except FormulaError:
        raise
    except Exception as error:  # patsy propagates the errors of Python's tokenizer and parser.
        reason = error.message if isinstance(error, patsy.PatsyError) else "it is not valid Python"
        message = f"Cannot read the formula {text!r}: {reason}."
        if invalid_name := re.search(r"(?<![\w.'\"])\d+(?![eE][-+]?\d)[^\W\d]\w*", text):
            message += f" Write a name that starts with a digit as Q({invalid_name[0]!r})."
        raise FormulaError(message) from None


def has_top_level_pipe(text: str) -> bool:
    """Return whether `text` has a `|` outside all strings, parentheses and brackets."""
    depth = 0
    for character in re.sub(r"""(['"]).*?\1""", "", text):
        depth += (character in "([{") - (character in ")]}")
        if character == "|" and depth == 0:
            return True
    return False


def get_right_side(text: str) -> str:
    """Return the source text of a formula's right-hand side."""
    return text[parse_formula(text).args[-1].origin.start :].strip()


def get_left_column(text: str, role: str) -> str:
    """Return the column that a formula's left side names."""
    terms = parse_terms(text).lhs_termlist
    if len(terms) == 1 and len(terms[0].factors) == 1:
        code = terms[0].factors[0].code
        if code.isidentifier():
            return code
        if code.startswith("Q("):
            try:
                return str(ast.literal_eval(code[1:]))
            except ValueError, SyntaxError:
                pass
    raise FormulaError(
        f"The left side of {text!r} must be the {role} column and nothing else. Write a name with "
        "dots or spaces as Q('name'), and make any recoded column beforehand."
    )


def is_absorbed(code: str) -> bool:
    """Return whether a factor's `code` names fixed effects or entity trends."""
    return code in (ENTITY_EFFECTS, TIME_EFFECTS, ENTITY_TRENDS) or code.startswith("FixedEffects(")


def parse_fixed_effects(code: str) -> list[str]:
    """Return the arguments of a factor such as `FixedEffects(region, year)`."""
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError, ValueError:
        call = None
    if not isinstance(call, ast.Call) or call.keywords or not call.args:
        raise FormulaError(f"Cannot read {code}. Name columns, as in FixedEffects(region, year).")
    return [ast.unparse(node) for node in call.args]


def quote_name(column: str) -> str:
    """Return a column's name for use in a formula, wrapped in Q() if necessary."""
    is_identifier = str(column).isidentifier() and unicodedata.is_normalized("NFKC", column)
    return column if is_identifier and not keyword.iskeyword(column) else f"Q({column!r})"


def list_spellings(column: str) -> tuple[str, ...]:
    """List the ways in which a formula may write a column's name."""
    return column, f"Q({column!r})", f'Q("{column}")'


def get_quoting_advice(text: str, columns: Iterable[object]) -> str:
    """Return advice to use Q() if `text` has an unquoted column name that needs it, else ""."""
    unquoted_text = re.sub(r"""Q\((['"]).*?\1\)""", "Q()", text)
    for name in sorted(map(str, columns), key=len, reverse=True):
        # patsy inserts spaces between the tokens of a name.
        pattern = " *".join(map(re.escape, name.replace(" ", "")))
        needs_quoting = quote_name(name) != name and name.strip() not in ("", "0", "1")
        if needs_quoting and re.search(rf"(?<![\w.'\"]){pattern}(?![\w.])", unquoted_text):
            return f"In a formula, write the column {name} as Q({name!r})."
    return ""


@contextmanager
def add_quoting_advice(text: str, columns: Iterable[object]) -> Iterator[None]:
    """Append Q() advice to a `FormulaError` if patsy may have split a name such as "gdp (%)"."""
    try:
        yield
    except FormulaError as error:
        advice = get_quoting_advice(str(text), columns)
        if not advice or advice.split(" as ")[-1].rstrip(".") in str(error):
            raise
        raise FormulaError(f"{error} {advice}") from error


def check_ambiguous_operators(text: str, columns: Iterable[str], numeric: set[str]) -> None:
    """Reject x / z between numbers, and a column whose name is read as an operation."""
    unquoted_text = re.sub(r"""(['"]).*?\1""", "", text)
    for name in columns:
        has_operator = isinstance(name, str) and re.search(r"\w *[-+*/:]+ *\w", name)
        if has_operator and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted_text):
            raise FormulaError(
                f"{name} is both a column and an operation on other columns. For the column write "
                f"Q({name!r}); for the operation, change the spaces around the operator."
            )
    for node in _iterate_nodes(parse_formula(text)):
        if node.type == "/" and {_get_source(operand) for operand in node.args} <= numeric:
            left, right = map(_get_source, node.args)
            raise FormulaError(
                f"In a formula, {_get_source(node)} is not a ratio. For the ratio write "
                f"I({left} / {right}); for nesting, {left} + {left}:{right}."
            )


def _iterate_nodes(tree: ParseNode) -> Iterator[ParseNode]:
    stack = [tree]
    while stack:
        yield (node := stack.pop())
        stack += node.args


def _get_source(node: ParseNode) -> str:
    return str(node.token.extra if node.type == "PYTHON_EXPR" else node.origin.relevant_code())


def _bound_term_count(tree: ParseNode) -> int:
    """Return an upper bound on the number of terms, without expanding them."""
    sizes: dict[int, int] = {}
    for node in reversed(list(_iterate_nodes(tree))):
        left, right = [*(sizes[id(operand)] for operand in node.args), 0, 0][:2]
        by_operator = {"*": left + right + left * right, ":": left * right, "-": left}
        size = by_operator.get(node.type, left + right)
        if node.type == "**" and (power := _get_source(node.args[1])).isdigit():
            size = sum(math.comb(left, k) for k in range(1, min(int(power), left) + 1))
        sizes[id(node)] = min(max(size, 1), 10 * MAX_TERM_COUNT)
    return sizes[id(tree)]


def _check_ineffective_operator(node: ParseNode) -> None:
    """Reject `x**2`, `x*x`, `x:x` and `x - z`, which patsy would reduce to `x`."""
    if node.type not in ("**", "-", "*", ":") or len(node.args) != 2:
        return
    left = Evaluator().eval(node.args[0]).terms
    source = _get_source(node)
    if node.type == "**":
        if len(left) == 1 and _get_source(node.args[1]) != "1":
            raise FormulaError(
                f"In a formula, {source} is not a power, and adds no term. Write I({source})."
            )
        return
    right = Evaluator().eval(node.args[1]).terms
    if node.type == "-" and set(right) - set(left):
        minuend = node.args[0]
        minuend = minuend.args[-1] if minuend.type == "+" else minuend
        source = node.origin.code[minuend.origin.start : node.origin.end]
        raise FormulaError(
            f"In a formula, - removes a term, and {_get_source(node.args[1])} is not there to "
            f"remove. For the difference write I({source}); for a column of that name, "
            f"Q({source!r})."
        )
    if node.type != "-" and len(left) == 1 and left == right:
        raise FormulaError(
            f"In a formula, {source} is not a square. Write I({_get_source(node.args[0])}**2)."
        )


def parse_lags(k: Periods, minimum: int = 0) -> list[int]:
    """Validate `k`, one lag or an iterable of lags, and return it as a list."""
    lags = k if isinstance(k, Iterable) else [k]
    values = to_bounded_list(lags, "lags in one term", MAX_LAG_COUNT)
    if not values or not all(isinstance(j, numbers.Integral) and int(j) >= minimum for j in values):
        raise FormulaError(
            f"A number of periods must be a whole number, {minimum} or more; got {k!r}. For a "
            "later value of the outcome use lead()."
        )
    return [check_limit("A lag or a window", int(j), MAX_LAG_LENGTH) for j in values]


def get_operator_lags(
    name: str,
    k: Periods | None = None,
    fill: object = None,
    window: Periods | None = None,
    observed: object = None,
) -> set[float]:
    """Return the lags that operator `name` reads. Infinity represents the whole past."""
    if name == "first":
        return {math.inf}
    if name == "since":
        return {0, math.inf}
    if name == "cum":
        window = k if window is None else window
        return {0, math.inf} if window is None else set(range(parse_lags(window, minimum=1)[0]))
    periods: set[float] = set(parse_lags(1 if k is None else k))
    return {"lag": periods, "diff": {0, *periods}, "lead": {-j for j in periods}}[name]


def merge_column_lags(expression_reads: Iterable[ColumnLags]) -> ColumnLags:
    """Return the union of several expressions' lags, by column."""
    merged: ColumnLags = {}
    for reads in expression_reads:
        for name, lags in reads.items():
            merged.setdefault(name, set()).update(lags)
    return merged


def get_max_lag(reads: ColumnLags) -> int:
    """Return the longest finite lag in `reads`; terms that read the whole past are ignored."""
    finite_lags = [lag for lags in reads.values() for lag in lags if 0 <= lag < math.inf]
    return int(max(finite_lags, default=0))


def get_called_name(node: ast.AST) -> str:
    """Return the function's name if `node` calls a bare name, else ""."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def replace_nodes(node: Any, get_replacement: Callable[[ast.AST], ast.AST | None]) -> Any:
    """Copy a syntax tree from the root down, replacing nodes for which the callback gives one.

    The bare name of a called function is skipped, since a column may have the same name.
    """
    if isinstance(node, list):
        return [replace_nodes(item, get_replacement) for item in node]
    if not isinstance(node, ast.AST):
        return node
    if (replacement := get_replacement(node)) is not None:
        return replacement
    result = copy.copy(node)
    for field, child in ast.iter_fields(node):
        if not (field == "func" and get_called_name(node)):
            setattr(result, field, replace_nodes(child, get_replacement))
    return result
