"""Reads equations in the parameters' names, such as "a - 2 * b = 0". Nothing in them is run."""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.errors import AutobiasError, unknown
from autobias.core.syntax import parse_expression
from autobias.likelihood.parameters import Layout

_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt, "expit": jax.nn.sigmoid}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SYMBOL = re.compile(rf"\s+|{_NUMBER}(?![\w|])|\*\*|==|[-−+*/^()=,;]|(?:{'|'.join(_FUNCTIONS)})\(")
_SPELT = {"^": "**", "−": "-", "==": "=", ";": ","}
_UNKNOWN = re.compile(r"`([^`]*)`|(?:\([^()]*\)|\[[^]]*\]|[^-+*/^()=,;<>\s])+")
_MOST_TOKENS = 600
_USAGE = (
    'Write it like "a - 2 * b = 0" or "a = b, c = 1", with + - * / **, brackets, and '
    f"{', '.join(_FUNCTIONS)}."
)


class _Token(NamedTuple):
    shown: str
    code: str


class Equation(NamedTuple):
    """`expression` = `value`, where only the first involves parameters. `label` is its text."""

    label: str
    expression: ast.expr
    value: float


def _spellings(layout: Layout) -> list[str]:
    others = (name for term in layout.terms for name in (term.name, *term.spellings))
    plain = [*layout.names, *layout.leaf_names, *others]
    # A name that reads as a number needs its backticks.
    known = [name for name in plain if name and not re.fullmatch(_NUMBER, name)]
    return sorted([*known, *(f"`{name}`" for name in plain)], key=len, reverse=True)


def _parameter(name: str, layout: Layout) -> _Token:
    positions = layout.positions(name if name in layout.names else name.strip("`"))
    if len(positions) > 1:
        raise AutobiasError(
            f"{name!r} stands for {len(positions)} parameters, "
            f"{layout.describe(np.isin(range(layout.size), positions))}. Name one in an equation, "
            f"or test them all by the hypothesis {name!r} alone."
        )
    return _Token(name, f"p{positions[0]}")


def _tokens(text: str, layout: Layout) -> Iterator[_Token]:
    """The longest name that fits wins, since names may hold brackets and operators themselves."""
    names = re.compile(rf"(?:{'|'.join(map(re.escape, _spellings(layout)))})(?![\w.:|\[(])")
    start = 0
    while start < len(text):
        if found := names.match(text, start):
            yield _parameter(found[0], layout)
        elif found := _SYMBOL.match(text, start):
            is_number = found[0][0] in "0123456789."
            yield _Token(found[0], repr(float(found[0])) if is_number else found[0].strip())
        elif text[start] in "<>≤≥!≠":
            raise AutobiasError(
                f"The hypothesis {text!r} is not an equation. State the null value with =, and "
                'for one side pass alternative="less" or "greater".'
            )
        else:
            found = _UNKNOWN.match(text, start)
            assert found is not None
            name = found[1] or found[0]
            if re.match(rf"{_NUMBER}[^\W\d]", name):
                raise AutobiasError(f"Cannot read {name!r} in {text!r}. {_USAGE}")
            if not layout.has(name):
                raise unknown("parameter", name, layout.choices)
            yield _parameter(name, layout)
        start = found.end()


def _split(tokens: list[_Token], mark: str) -> list[list[_Token]]:
    parts: list[list[_Token]] = [[]]
    for token in tokens:
        if token.code == mark:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def evaluate(node: ast.expr, theta: Any) -> Any:
    """An expression's value at the flat parameters."""
    match node:
        case ast.Constant(value=float(value)):
            return np.float64(value)
        case ast.Name(id=name) if name[1:].isdigit():
            return theta[int(name[1:])]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](evaluate(operand, theta))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](evaluate(left, theta), evaluate(right, theta))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](evaluate(argument, theta))
    raise SyntaxError


def degree(node: ast.expr) -> int:
    """0 for a constant, 1 for a linear function of the parameters, and more for any other."""
    match node:
        case ast.Name():
            return 1
        case ast.UnaryOp(operand=operand):
            return degree(operand)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return max(degree(left), degree(right))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return degree(left) + degree(right)
        case ast.BinOp(left=left, op=op, right=right):
            return degree(left) * (1 + isinstance(op, ast.Pow)) + 2 * degree(right)
        case ast.Call(args=[argument]):
            return 2 * degree(argument)
    return 0


def _side(tokens: list[_Token], text: str, size: int) -> tuple[str, ast.expr]:
    try:
        node = parse_expression(" ".join(token.code for token in tokens)).body
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            evaluate(node, np.ones(size))
    except SyntaxError:
        raise AutobiasError(f"Cannot read {text!r}. {_USAGE}") from None
    return "".join(token.shown for token in tokens).strip(), node


def _equation(left: tuple[str, ast.expr], right: tuple[str, ast.expr], text: str) -> Equation:
    (label, node), (other, rest) = (left, right) if degree(left[1]) else (right, left)
    if degree(rest):
        is_sum = isinstance(getattr(rest, "op", None), ast.Add | ast.Sub | ast.USub)
        label = f"{label} - ({other})" if is_sum else f"{label} - {other}"
        return Equation(label, ast.BinOp(node, ast.Sub(), rest), 0.0)
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        value = float(evaluate(rest, None))
    if not degree(node) or not np.isfinite(value):
        fault = "has a side that is not finite" if degree(node) else "names no parameter"
        raise AutobiasError(f"An equation in {text!r} {fault}. {_USAGE}")
    return Equation(label, node, value)


def read_equations(text: str, layout: Layout) -> list[Equation]:
    """Equations that commas separate. An expression alone equals zero, and "a = b = c" is two."""
    tokens = [t._replace(code=_SPELT.get(t.code, t.code)) for t in _tokens(text, layout)]
    equations = []
    for statement in _split(tokens, ","):
        if sum(bool(token.code) for token in statement) > _MOST_TOKENS:
            raise AutobiasError("That equation is too long to read. Give a matrix or a function.")
        sides = [_side(side, text, layout.size) for side in _split(statement, "=")]
        *lefts, last = sides if len(sides) > 1 else [*sides, ("0", ast.Constant(0.0))]
        equations += [_equation(left, last, text) for left in lefts]
    return equations
