"""Reads a formula against a frame's columns.

formulaic evaluates terms as Python, where `yield` or `Sepal.Length` cannot be a variable and a
column named `C` hides a function. So every column is given a plain alias first.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import lru_cache, reduce
from operator import attrgetter, mul
from typing import Any

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Factor, Operator, OrderedSet, Term
from formulaic.transforms import TRANSFORMS

from autobias.core.errors import AutobiasError
from autobias.core.snapshots import snapshot
from autobias.core.syntax import PARSING, parse_expression
from autobias.likelihood.calling import failing_as
from autobias.regression.allowed import FROM_A_FILE, forbidden
from autobias.regression.expressions import ALIAS, FOR_GAPS, names_in
from autobias.regression.frames import Table, no_column
from autobias.regression.transforms import PROVIDED

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`
    | \bQ\(\s*(?P<mark>["'])(?P<asked>.*?)(?P=mark)\s*\)
    | "[^"]*" | '[^']*'
    | \.?\d[\w.]*
    | (?<![\w.)\]])(?P<name>[^\W\d][\w.\u0300-\u036f]*)
      ((?P<call>(?=\s*\())|(?P<keyword>(?=\s*=(?!=))))?
    | (?<![\w)\]])(?P<dot>\.)(?!\w)""",
    re.VERBOSE,
)
# Stands for a caller's value that has the name of a function, since a formula may use both.
_BORROWED = re.compile(r"\b_borrowed_(\w+)")
_FACTOR = re.compile(r"\b(?:C|factor)\(\s*_column(\d+)_\s*[,)]")
_STANDING = re.compile(r"([IC]\()?_column\d+_\)?")
_BOUND = re.compile(r"\b(?:lambda|for)\s+(\w+)")
_PAIRS = ("cbind", "Surv")
# The arguments of Surv by R's names, and their places.
_SURV = {"time": 0, "start": 0, "time2": 1, "stop": 1, "event": 2, "status": 2}
# What stands here for some names of R.
_FOR_R = {
    "as.factor": "C",
    "as.numeric": "x.astype(float)",
    "cut": "pd.cut",
    "ifelse": "np.where",
    "is.na": "x.isna()",
    "mean": "x.mean()",
    "median": "x.median()",
    "ns": "cr",
    "pmax": "np.maximum",
    "pmin": "np.minimum",
    "relevel": "C(x, Treatment(level))",
    "sd": "x.std()",
    "sin": "np.sin",
    "cos": "np.cos",
}


def split_outside(text: str, separator: str) -> list[str]:
    """Split at a separator that is outside all brackets and quotes."""
    pieces = []
    depth = 0
    start = 0
    for found in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|\S""", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] == separator and depth == 0:
            pieces.append(text[start : found.start()])
            start = found.end()
    return [*pieces, text[start:]]


def with_dot(text: str, meaning: str = ".") -> str | None:
    """The text with `meaning` for each lone dot, or None if it has none."""
    if not any(found["dot"] for found in _TOKEN.finditer(text)):
        return None
    return _TOKEN.sub(lambda found: meaning if found["dot"] else found[0], text)


def _can_stand_for(name: str, value: Any) -> bool:
    """Whether a caller's variable could be the function that a formula calls by `name`."""
    with suppress(AttributeError):
        function = attrgetter(name.partition(".")[2])(value) if "." in name else value
        # Those of the standard library take no columns.
        return callable(function) and getattr(function, "__module__", "") not in ("math", "cmath")
    return False


class Language:
    """Rewrites the user's expressions over aliases, evaluates them, and names them again.

    Attributes:
        replaced: The provided functions that gave way to the caller's of the same name.
        single: The columns that the fit was given in single precision.
        integers: Those that it was given as integers.
        lacks_labels: Whether the rows had labels that are lost.
    """

    def __init__(
        self, columns: Sequence[str], scope: Mapping[str, Any], table: Table, as_given: bool
    ) -> None:
        """Expressions see the index and the integers of the table only `as_given`."""
        self.single = table.single
        self.integers = table.integers if as_given else set()
        self.lacks_labels = as_given and table.lacks_labels
        self._index = table.index if as_given else None
        self.columns = list(columns)
        self._positions = {name: place for place, name in reversed(list(enumerate(columns)))}
        self._borrowed: dict[str, Any] = {FROM_A_FILE: True} if scope.get(FROM_A_FILE) else {}
        self._scope = scope
        self._rows = len(table.index)
        self.replaced: set[str] = set()

    def labels(self, frame: pd.DataFrame) -> pd.Index:
        """Those of fitted rows, which are indexed by their positions."""
        if self._index is None:
            return pd.RangeIndex(len(frame))
        return self._index if len(frame) == self._rows else self._index[frame.index]

    def names_for(self, text: str) -> dict[str, Any]:
        """What an expression may use beside columns. Nothing is evaluated without asking this."""
        names = PROVIDED | self._borrowed
        if FROM_A_FILE in names and not ALIAS.fullmatch(text):
            with self.explaining(text):
                part = forbidden(text, names)
            if part is not None:
                raise AutobiasError(
                    f"The formula came from a file, so it may not use {self.restore(part)!r}, "
                    "which is neither a known transform nor a function of your own that takes a "
                    "column. Read fit.formula. If you trust it, fit = fit.update(fit.formula) "
                    "makes it yours."
                )
        return names

    def minds_gaps(self, text: str) -> bool:
        """Whether an expression may have a value where one of its columns has none."""
        words = set(re.findall(r"\w+", text))
        inner = (names_in(self._borrowed.get(word)) for word in words)
        return not FOR_GAPS.isdisjoint(words.union(*inner))

    def borrows(self, text: str) -> bool:
        """Whether an expression uses any of the caller's variables."""
        return not self._borrowed.keys().isdisjoint(re.findall(r"\w+", text))

    @property
    def borrowed(self) -> dict[str, Any]:
        """The caller's variables that the expressions use, by the caller's names."""
        return {name.removeprefix("_borrowed_"): value for name, value in self._borrowed.items()}

    def alias(self, column: str) -> str:
        if column not in self._positions:
            raise no_column(column, self.columns)
        return f"_column{self._positions[column]}_"

    def restore(self, text: str) -> str:
        """Text with the columns' own names."""
        return ALIAS.sub(lambda found: self.columns[int(found[1])], _BORROWED.sub(r"\1", text))

    def used(self, texts: Iterable[str], as_factors: bool = False) -> list[str]:
        """The columns that some expressions mention, or that they pass straight to `C`."""
        found = (_FACTOR if as_factors else ALIAS).findall(" ".join(texts))
        return [self.columns[int(position)] for position in dict.fromkeys(found)]

    def standing(self, texts: Iterable[str]) -> list[str]:
        """The columns that are one of these expressions, alone or inside `I` or `C`."""
        return self.used(text for text in texts if _STANDING.fullmatch(text))

    def _name(self, name: str, is_called: bool) -> str:
        parts = name.split(".")
        for end in range(len(parts) - is_called, 0, -1):
            if ".".join(parts[:end]) in self.columns:
                return ".".join([self.alias(".".join(parts[:end])), *parts[end:]])
        root = parts[0]
        if keyword.iskeyword(root) or (is_called and name in ("offset", *_PAIRS)):
            return name
        is_provided = root in PROVIDED
        value = self._scope.get(root, None if is_provided else getattr(builtins, root, None))
        # Data from outside the frame would not follow its rows through dropping and prediction.
        is_data = isinstance(value, pd.DataFrame | pd.Series) or (
            getattr(value, "shape", None) == (self._rows,)
        )
        if is_provided:
            unusable = is_data or value is None or (is_called and not _can_stand_for(name, value))
            if unusable or value is PROVIDED[root] or value is TRANSFORMS.get(root):
                return name
            self.replaced.add(root)
            root, name = (root, name) if is_called else (f"_borrowed_{root}", f"_borrowed_{name}")
        if value is not None and not is_data:
            # Predictions evaluate the formula again, so knots and the like must stay as they are.
            self._borrowed[root] = snapshot(value)
        elif is_data:
            raise AutobiasError(
                f"{no_column(name, self.columns)} Your own {root!r} would not follow the rows, so "
                f"make it a column. To look values up in a Series, use a dict: {root}.to_dict() "
                "under a name of its own."
            )
        elif not is_called:
            raise no_column(name, self.columns)
        return name

    def translate(self, text: str, others: Sequence[str] = ()) -> str:
        """An expression over aliases. A lone dot stands for the columns `others`."""

        bound = set(_BOUND.findall(text)) - set(self.columns)

        def replace(found: re.Match[str]) -> str:
            if found["dot"]:
                return f"({' + '.join(map(self.alias, others)) or '1'})"
            if found["keyword"] is not None or (found["name"] or "").split(".")[0] in bound:
                return found[0]
            if found["name"]:
                return self._name(found["name"], found["call"] is not None)
            column = found["asked"] if found["quoted"] is None else found["quoted"]
            return found[0] if column is None else self.alias(column)

        text = text.strip()
        return self.alias(text) if text in self.columns else _TOKEN.sub(replace, text)

    def forget_scope(self) -> None:
        """Let go of the caller's variables, once every expression has been translated."""
        self._scope = {}

    def failure(self, text: str, error: Exception) -> AutobiasError:
        """The error for an expression that could not be read or evaluated."""
        cause = self.restore(str(error).strip().split("\n")[0])
        hint = " Inside a function, write powers with **." if "^" in text else ""
        hint += (
            " Add random effects to the first predictor, as in x + (1 | g)." if "|" in text else ""
        )
        is_chained = any(piece.endswith((")", "]")) for piece in split_outside(text, ".")[:-1])
        hint += " Put a chain of methods in I(...)." if is_chained else ""
        hint += " Give strata as the family's strata=." if "strata(" in text else ""
        hint += " For clusters, use fit.robust(clusters=)." if "cluster(" in text else ""
        for name in dict.fromkeys(re.findall(r"(?<![\w.])([\w.]+)\(", text)):
            is_foreign = name in _FOR_R and name not in self._borrowed
            hint += f" For R's {name}, write {_FOR_R[name]}." if is_foreign else ""
        has_base = re.search(r"\.log\((?:[^()]|\([^()]*\))*,", text)
        hint += " For a logarithm's base, write log(x, base)." if has_base else ""
        cause = f"{cause.rstrip('.')}." if hint else cause
        return AutobiasError(f"Cannot evaluate {self.restore(text)!r}: {cause}{hint}")

    def explaining(self, text: str) -> AbstractContextManager[None]:
        """Around the reading or evaluation of an expression: give its `failure`."""
        return failing_as(lambda error: self.failure(text, error))


def read_sides(formula: Any) -> tuple[str, list[str]]:
    """The response, and the predictors between the bars."""
    sides = split_outside(formula, "~") if isinstance(formula, str) else []
    parts = split_outside(sides[-1], "|") if sides else []
    if len(sides) != 2 or not all(text.strip() for text in (sides[0], *parts)):
        raise AutobiasError(
            f'The formula must be text such as "y ~ x + z" or "y ~ x | z"; got {formula!r}.'
        )
    return sides[0].strip(), parts


def _times_and_event(call: ast.Call) -> list[ast.expr]:
    """The arguments of `Surv` in their order, of which the unnamed fill the places left."""
    named = {_SURV.get(str(each.arg), -1): each.value for each in call.keywords}
    free = sorted({0, 1, 2} - set(named))
    if -1 in named or len(named) < len(call.keywords) or len(call.args) > len(free):
        raise AutobiasError(
            "Write Surv(time, event), or Surv(start, stop, event). Times can be censored only on "
            "the right."
        )
    named |= zip(free, call.args, strict=False)
    return [named[place] for place in sorted(named)]


def read_response(text: str, language: Language) -> tuple[list[str], str]:
    """One expression, or several; and which of "cbind", "Surv" and "+" joins them, if any."""
    translated = language.translate(text)
    with language.explaining(translated):
        node = parse_expression(translated).body
    form = ""
    nodes = [node]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _PAIRS:
        form = ast.unparse(node.func)
        nodes = [*node.args, *(argument.value for argument in node.keywords)]
        nodes = _times_and_event(node) if form == "Surv" else nodes
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        form, nodes = "+", [node.left, node.right]
    expressions = [ast.unparse(part) for part in nodes]
    if not language.used(expressions):
        raise no_column(text, language.columns)
    return expressions, form


def _within(nested: OrderedSet[Term], parents: OrderedSet[Term]) -> OrderedSet[Term]:
    return OrderedSet(reduce(mul, parents) * term for term in nested)


class _Operators(DefaultOperatorResolver):
    """`x %in% a` is the interaction alone, as in R. formulaic's adds `a`."""

    @property
    def operators(self) -> list[Operator]:
        found = super().operators
        old = next(each for each in found if each.symbol == "in")
        new = Operator(
            "in", arity=2, precedence=old.precedence + 1, associativity="left", to_terms=_within
        )
        return [new if each is old else each for each in found]


_PARSER = DefaultFormulaParser(_Operators())


def _with_conditions(predictor: str) -> str:
    """With `I` before a bracket that holds a comparison, which R takes for a variable."""
    # Where each open bracket starts, and whether it is inside a call or subscript.
    opened: list[tuple[int, bool]] = []
    starts = set[int]()
    for found in re.finditer(r"""'[^']*'|"[^"]*"|[][(){}<>=&]""", predictor):
        mark = found[0]
        if mark in "([{":
            follows = re.match(r"[\w)\]]", predictor[: found.start()].rstrip()[-1:])
            is_code = mark != "(" or bool(follows) or any(code for _, code in opened)
            opened.append((found.start(), is_code))
        elif mark in ")]}" and opened:
            if (start := opened.pop()[0]) in starts:
                starts = {each for each in starts if each <= start}
        elif mark in "<>=&" and opened and not opened[-1][1]:
            starts.add(opened[-1][0])
    return "".join("I" * (place in starts) + mark for place, mark in enumerate(predictor))


def _one_sided(predictor: str) -> str:
    """formulaic's parser runs code that stands before the first ~, so nothing may stand there."""
    return f"~ {_with_conditions(predictor)}"


def _tree(predictor: str) -> Any:
    with PARSING:
        return _PARSER.get_ast(_one_sided(predictor))


def _lost_operand(node: ASTNode) -> str | None:
    """Why an operator of the formula would silently ignore what was surely meant as arithmetic."""
    symbol = node.operator.symbol
    if symbol not in ("**", "^", "*", ":", "-"):
        return None
    *before, last = (list(part.to_terms()) for part in node.args)
    first = before[0] if before else []
    if symbol == "-":
        for term in last:
            if str(term).startswith("offset(") and term not in first:
                inner = str(term).removeprefix("offset")
                return f"- takes terms away, and does not negate them. Write + offset(-{inner})."
    elif len(first) == 1 and first[0].degree:
        if symbol in ("**", "^"):
            return (
                f"{symbol} crosses terms, so {first[0]} alone would stay as it is. For its power, "
                f"write I({first[0]}**{last[0]})."
            )
        if first == last:
            return f"a term crossed with itself stays as it is. Write I({first[0]}**2)."
    return None


def check_operators(text: str, language: Language, others: Sequence[str]) -> None:
    """Refuse `x**2`, `x * x` and `- offset(z)`, which formulaic reads as `x`, `x` and nothing."""
    if not re.search(r"[*^:]|-.*offset", text, re.DOTALL):
        return
    translated = language.translate(text, others)
    with language.explaining(translated):
        nodes = [_tree(translated)]
    while nodes:
        if isinstance(node := nodes.pop(), ASTNode):
            if why := _lost_operand(node):
                raise AutobiasError(language.restore(f"In {translated!r}, {why}"))
            nodes += node.args


def _intercepts(node: Any, is_added: bool = True) -> Iterator[bool]:
    """Whether each 1 in turn is added or taken away. The parser has written 0 as - 1."""
    if not isinstance(node, ASTNode):
        yield from [is_added] * (node.token == "1")
        return
    if node.operator.symbol == ":" and any(any(_intercepts(part)) for part in node.args):
        raise AutobiasError(
            "A 1 inside an interaction is dropped by R, and multiplied out by other programs. "
            "Write the terms out, as in x:z or z + x:z."
        )
    *before, last = node.args
    for part in before:
        yield from _intercepts(part, is_added)
    if node.operator.symbol not in ("**", "^"):
        yield from _intercepts(last, is_added != (node.operator.symbol == "-"))


@lru_cache(maxsize=128)
def _parsed(text: str) -> Any:
    """Kept, since a loop over data sets repeats one formula. Nothing alters a formula's terms."""
    with PARSING:
        return Formula(text, _parser=_PARSER)


def read_terms(
    text: str, language: Language, others: Sequence[str], sees_into_brackets: bool
) -> tuple[SimpleFormula, list[str]]:
    """A predictor's terms, and the expressions inside its `offset(...)` terms."""
    translated = language.translate(text, others)
    with language.explaining(translated):
        parsed = _parsed(_one_sided(translated))
    if not isinstance(parsed, SimpleFormula):
        raise language.failure(translated, ValueError("a bar or ~ stands inside brackets."))
    if sees_into_brackets and re.search(r"\(.*[-+(]\s*[01]\b|\(\s*[01]\b", translated, re.DOTALL):
        # As in R, the last word on the intercept holds, wherever it stands.
        *_, has_intercept = _intercepts(_tree(translated))
        one = [Term([Factor("1", eval_method="literal")])] * has_intercept
        parsed = SimpleFormula([*one, *(term for term in parsed if term != "1")])
    terms = []
    offsets = []
    for term in parsed:
        expressions = [factor.expr for factor in term.factors]
        for expression in expressions:
            if expression.startswith("offset(") and len(expressions) > 1:
                raise AutobiasError(
                    f"An offset takes no part in an interaction, as in {text.strip()!r}. Add it "
                    "by itself."
                )
            if not ALIAS.search(expression) and expression != "1":
                raise no_column(expression, language.columns)
        if len(expressions) == 1 and expressions[0].startswith("offset("):
            offsets.append(expressions[0].removeprefix("offset"))
        else:
            terms.append(term)
    return SimpleFormula(terms), offsets


def expressions_of(terms: Iterable[Term]) -> list[str]:
    """The expressions that some terms are made of."""
    return [factor.expr for term in terms for factor in term.factors]
