"""Parsing a formula and checking it against what is allowed.

formulaic expands `a*b` and the like into terms, and is never asked to evaluate one. Each factor is checked here and
computed by `data.design`, so no text from a config is ever run as Python.
"""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import formulaic

from bayes_epi.errors import InputError, suggest

MOST_DF = 2000
MOST_POWER = 4
MOST_CHARACTERS = 5000
MOST_TERMS = 2000

# Each function's parameters. `x` is an expression, and the others are numbers.
SIGNATURES = {
    "ns": ("x", "df"),
    "bs": ("x", "df"),
    "trend": ("k",),
    "lag": ("x", "k"),
    "lag_mean": ("x", "a", "b"),
    "C": ("x",),
    "log": ("x",),
    "I": ("x",),
}
_WHOLE_TERMS = {"ns", "bs", "trend", "C"}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Expression", ...]


Expression = str | float | Call
"""A column's name, a number, or a function or operator applied to expressions."""


@dataclass(frozen=True)
class Formula:
    terms: tuple[tuple[Expression, ...], ...]
    """Each term's factors. The intercept is the term with none."""

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def with_intercept(self) -> "Formula":
        return Formula(((), *(term for term in self.terms if term)))


def parse_formula(text: str, columns: Sequence[str], key: str) -> Formula:
    """`columns` lets names such as `PM2.5` stand unquoted. `key` names the formula in errors."""
    try:
        masked, names = _mask_names(text, columns)
        masked = re.sub(r"(?<![\w.])(as\.)?factor ?\(", "C(", masked)  # R's names for it
        terms = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in _expand(masked)]
        return Formula(tuple(tuple(_factor(source, names) for source in term) for term in terms))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def show(expression: Expression) -> str:
    if not isinstance(expression, Call):
        return expression if isinstance(expression, str) else f"{expression:g}"
    parts = [show(argument) for argument in expression.arguments]
    if expression.function in SIGNATURES:
        return f"{expression.function}({', '.join(parts)})"
    nested = [isinstance(part, Call) and part.function not in SIGNATURES for part in expression.arguments]
    return f" {expression.function} ".join(f"({p})" if wrap else p for p, wrap in zip(parts, nested, strict=True))


def names_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, str):
        yield expression
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from names_in(argument)


def _mask_names(text: str, columns: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Stand a plain identifier in for each name that is in backticks, or is not one."""
    awkward = [name for name in columns if re.fullmatch(r"[^\W\d][\w. ]*", name) and not name.isidentifier()]
    bare = [rf"(?<![\w.]){re.escape(name)}(?![\w.])" for name in sorted(awkward, key=len, reverse=True)]
    masks: dict[str, str] = {}

    def mask(match: re.Match[str]) -> str:
        return masks.setdefault(match[0].strip("`"), f"_column_{len(masks)}")

    masked = re.sub("|".join(["`[^`]+`", *bare]), mask, text, flags=re.IGNORECASE)
    return " ".join(masked.split()), {stand_in: name for name, stand_in in masks.items()}


def _expand(text: str) -> formulaic.SimpleFormula:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula is over {MOST_CHARACTERS} characters long. Shorten it.")
    if "~" in text:
        raise InputError("'~' is not allowed in a formula. Give only the terms after it, less the exposure.")
    if stray := re.search(r"[^\w\s+\-*/:^(),.=]", text):
        raise InputError(f"'{stray[0]}' is not allowed in a formula. Put an unusual column name in backticks.")
    for power in re.findall(r"(?:\*\*|\^)\s*([^\s)]*)", text):
        if not re.match(rf"[0-{MOST_POWER}](?![\de_])", power):
            raise InputError(f"a power must be a plain number up to {MOST_POWER}.")
    if _most_terms(text) > MOST_TERMS:
        raise InputError(f"the formula would expand to over {MOST_TERMS:,} terms, which is the limit. Use fewer `*`.")
    try:
        return formulaic.Formula(text.replace("^", "**"))
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"cannot read the formula: {str(error).splitlines()[0].rstrip('.')}.") from None


def _most_terms(text: str) -> int:
    """A bound from the operators alone, since expanding twenty crossed columns would take hours."""

    def count(node: ast.expr) -> int:
        if not isinstance(node, ast.BinOp):
            return count(node.operand) if isinstance(node, ast.UnaryOp) else 1
        left, right = count(node.left), count(node.right)
        match node.op, node.right:
            case ast.Pow(), ast.Constant(value=int(power)):
                return sum(math.comb(left, size) for size in range(1, power + 1))
            case ast.Mult(), _:
                return left + right + left * right
        return left * right if isinstance(node.op, ast.MatMult) else left + right

    # With every name as x, a formula is a Python expression. It is parsed, and never run.
    python = re.sub(r"[^\W\d][\w.]*", "x", text).replace("^", "**").replace(":", "@")
    try:
        return count(ast.parse(python.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        return 2 ** text.count("*")


def _factor(source: str, names: dict[str, str]) -> Expression:
    if re.fullmatch(r"[^\W\d][\w.]*", source):
        return names.get(source, source)
    try:
        factor = _expression(ast.parse(source, mode="eval").body, names, outermost=True)
    except (SyntaxError, RecursionError):
        raise InputError(f"cannot read the term {source}.") from None
    if isinstance(factor, float):
        raise InputError(f"the number {source} is not a term. Write arithmetic inside I(), as in I(2 * x).")
    return factor


def _expression(node: ast.expr, names: dict[str, str], outermost: bool = False) -> Expression:
    match node:
        case ast.Name(id=name):
            return names.get(name, name)
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Call("-", (0.0, _expression(operand, names)))
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return Call(_OPERATORS[type(operator)], (_expression(left, names), _expression(right, names)))
        case ast.Call(func=ast.Name(id=function)):
            if function not in SIGNATURES:
                raise InputError(f"the function '{function}' is not allowed. {suggest(function, SIGNATURES)}")
            if function in _WHOLE_TERMS and not outermost:
                raise InputError(f"{function}() cannot stand inside another function.")
            return _checked(Call(function, tuple(_expression(part, names) for part in _arguments(node, function))))
    raise InputError(f"{ast.unparse(node)} is not allowed. Use columns, numbers and {', '.join(SIGNATURES)}.")


def _arguments(node: ast.Call, function: str) -> list[ast.expr]:
    parameters = SIGNATURES[function]
    by_keyword = {keyword.arg: keyword.value for keyword in node.keywords}
    rest = parameters[len(node.args) :]
    if len(node.args) > len(parameters) or set(by_keyword) != set(rest):
        raise InputError(f"write {function}({', '.join(parameters)}), not {ast.unparse(node)}.")
    return [*node.args, *(by_keyword[name] for name in rest)]


def _checked(call: Call) -> Call:
    given = dict(zip(SIGNATURES[call.function], call.arguments, strict=True))
    if "x" in given and not any(names_in(given.pop("x"))):
        raise InputError(f"{show(call)} names no column.")
    for name, value in given.items():
        least, whole = int(name == "df"), call.function != "trend"
        if not isinstance(value, float) or not least <= value <= MOST_DF or (whole and not value.is_integer()):
            raise InputError(f"in {show(call)}, {name} must be a {'whole ' * whole}number from {least} to {MOST_DF}.")
    if call.function == "lag_mean" and given["a"] > given["b"]:  # type: ignore[operator]
        raise InputError(f"in {show(call)}, the first lag must not be after the last.")
    if call.function == "C" and not isinstance(call.arguments[0], str):
        raise InputError(f"C() takes the name of a column, not {show(call.arguments[0])}.")
    return call
