"""What the formula of a loaded file may do, checked on its syntax tree before it is evaluated.

Every name must lead to plain data, to a listed function or to the user's own. Every attribute of a
value must be listed too, so no chain of them reaches a module, a class or a file.
"""

import ast
import builtins
import site
import sys
from collections.abc import Mapping
from functools import partial
from inspect import isfunction, ismodule, unwrap
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from autobias.core.syntax import parse_expression
from autobias.regression.expressions import ALIAS, FOR_GAPS
from autobias.regression.transforms import PROVIDED

# Among the caller's variables, marks a formula that came from a file.
FROM_A_FILE = "(from a file)"

_SUMMARIES = "mean median std var min max sum prod quantile any all round clip where unique "
_LISTED = {
    "builtins": "abs round min max sum len pow int float bool str dict list tuple range sorted",
    "numpy": _SUMMARIES
    + "average percentile nanmean nanmedian nanstd nanvar nanmin nanmax nansum nanquantile "
    "nanpercentile ptp around select digitize searchsorted interp isin isclose nan_to_num sinc "
    "array asarray arange linspace logspace column_stack stack vstack concatenate append diff roll "
    "cumsum sort argsort ones_like zeros_like full_like float32 float64 int32 int64",
    "pandas": "cut qcut isna isnull notna notnull to_numeric to_datetime get_dummies factorize "
    "Categorical Series",
    "math": "log log2 log10 exp sqrt",
    "jax.numpy": "log log2 log10 log1p exp expm1 sqrt abs sin cos tanh where minimum maximum clip "
    "array asarray",
    "scipy.stats": "zscore rankdata boxcox yeojohnson",
}
_CONSTANTS = ("pi", "e", "inf", "nan")
_DISTRIBUTION = ("ppf", "cdf", "sf", "pdf")
_ATTRIBUTES = FOR_GAPS | frozenset(
    (
        _SUMMARIES + "abs add sub mul div pow mod floordiv eq ne lt le gt ge between isin astype "
        "mask map replace rank count nunique mode value_counts groupby dropna values to_numpy size "
        "shape iloc loc T cat codes categories str startswith endswith contains match fullmatch "
        "lower upper strip lstrip rstrip len slice split get extract zfill dt year month day "
        "dayofweek dayofyear quarter hour days"
    ).split()
)
# These call whatever method a text names.
_DISPATCHING = ("transform", "agg", "apply")
_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Subscript, ast.Slice),
    *(ast.List, ast.Tuple, ast.Dict, ast.Set, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def _is_users(value: Any) -> bool:
    """Whether it is a function or module that is neither Python's nor an installed package's."""
    if isinstance(value, partial | np.vectorize):
        return _is_users(value.func if isinstance(value, partial) else value.pyfunc)
    if isinstance(value, jax.stages.Wrapped):
        value = unwrap(value)
    if ismodule(value):
        module = value.__name__
        file = getattr(value, "__file__", None)
    elif isfunction(value):
        module = value.__module__ or ""
        file = getattr(sys.modules.get(module), "__file__", None)
    else:
        return False
    if module.partition(".")[0] in {*sys.stdlib_module_names, "autobias"} - {"__main__"}:
        return False
    folders = [*site.getsitepackages(), site.getusersitepackages()]
    return module == "__main__" or not any(Path(file or "").is_relative_to(f) for f in folders)


def _is_listed(value: Any) -> bool:
    listed = [
        getattr(sys.modules.get(module), name, None)
        for module, names in _LISTED.items()
        for name in names.split()
    ]
    listed += [each for name, each in PROVIDED.items() if callable(each) and name != "Q"]
    listed += [each for name, each in vars(PROVIDED["contr"]).items() if name[0] != "_"]
    return callable(value) and (isinstance(value, np.ufunc) or any(value is f for f in listed))


def _is_data(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_data(list(value.items()))
    if isinstance(value, np.ndarray | pd.Index):
        return value.dtype != object or _is_data(value.tolist())
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(_is_data, value))
    return isinstance(value, range) or pd.api.types.is_scalar(value)


class _Checker:
    def __init__(self, names: Mapping[str, Any]) -> None:
        self.names = names

    def named(self, node: ast.AST) -> Any:
        """What a name or a path through modules stands for, without running anything; or None."""
        if isinstance(node, ast.Name) and not ALIAS.fullmatch(node.id):
            return self.names.get(node.id, vars(builtins).get(node.id))
        if isinstance(node, ast.Attribute) and node.attr[0] != "_":
            owner = self.named(node.value)
            if ismodule(owner) or owner is PROVIDED["contr"]:
                return vars(owner).get(node.attr)
        return None

    def is_known(self, node: ast.AST) -> bool:
        """Whether it names a function that computes and does nothing else."""
        if isinstance(node, ast.Attribute) and node.attr in _DISTRIBUTION:
            family = getattr(sys.modules.get("scipy.stats"), "rv_continuous", ())
            return isinstance(self.named(node.value), family)
        return _is_listed(self.named(node))

    def call_fault(self, node: ast.Call) -> ast.AST | None:
        function = node.func
        operands = [*node.args, *(keyword.value for keyword in node.keywords)]
        if any(keyword.arg is None or keyword.arg[0] == "_" for keyword in node.keywords):
            return node
        if isinstance(function, ast.Attribute) and function.attr in _DISPATCHING:
            (only, *rest) = operands or [node]
            is_method = isinstance(only, ast.Constant) and only.value in _ATTRIBUTES
            if rest or not (is_method or self.is_known(only)):
                return node
            return self.fault(function.value)
        if _is_users(own := self.named(function)) and callable(own):
            # A transform takes a column, so the user's other functions are out of reach.
            if not any(ALIAS.search(ast.unparse(operand)) for operand in operands):
                return node
        elif not self.is_known(function):
            if not isinstance(function, ast.Attribute):
                return function
            operands.append(function)
        return next(filter(None, map(self.fault, operands)), None)

    def fault(self, node: ast.AST) -> ast.AST | None:
        """The first part that is not allowed."""
        if isinstance(node, ast.Call):
            return self.call_fault(node)
        if isinstance(node, ast.Name | ast.Attribute):
            value = self.named(node)
            if self.is_known(node) or (callable(value) and _is_users(value)):
                return None
            if isinstance(node, ast.Name):
                is_allowed = ALIAS.fullmatch(node.id) or (value is not None and _is_data(value))
                return None if is_allowed else node
            if node.attr in _CONSTANTS and isinstance(value, float):
                return None
            return node if node.attr not in _ATTRIBUTES or self.fault(node.value) else None
        if not isinstance(node, _SYNTAX):
            return node
        return next(filter(None, map(self.fault, ast.iter_child_nodes(node))), None)


def forbidden(text: str, names: Mapping[str, Any]) -> str | None:
    """The first part of an expression that a file may not use, given what its `names` stand for."""
    fault = _Checker(names).fault(parse_expression(text))
    return None if fault is None else ast.unparse(fault)
