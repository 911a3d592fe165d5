"""`load`."""

import importlib
from typing import Any

from autobias.core.errors import AutobiasError
from autobias.core.scopes import callers_variables
from autobias.io import archive
from autobias.results.storing import Given

# A file chooses among these, and can name no other.
_CLASSES = {
    "fit": ("results.fit", "Fit"),
    "indexed fit": ("results.indexed", "IndexedFit"),
    "regression": ("regression.fit", "RegressionFit"),
    "bootstrap": ("results.bootstrap", "Bootstrap"),
    "scan": ("scanning.result", "Scan"),
    "study": ("results.study", "Study"),
    "study grid": ("results.grid", "StudyGrid"),
    "quantity": ("results.quantity", "Quantity"),
    "comparison": ("results.comparison", "Comparison"),
    "estimates": ("results.stored", "StoredEstimates"),
}


def load(path: Any, model: Any = None, *, method: Any = None, init: Any = None) -> Any:
    """Read a result that its `save` wrote. No code from the file is run, formulas included.

    A file holds no functions. A fit that used some of yours prints its tables without them, and
    does everything else once they are passed again.

    Args:
        path: The file.
        model: Your `Model` or log-likelihood. For a regression, your `Custom` family, or the
            family with your own link. For `el` and `indirect`, the argument that held your code, or
            a dict of several by their names. It is checked against values that the fit stored.
        method: Your own estimator, if the fit used one.
        init: The parameters' pytree, if that is of a class of your own. Its values are not used.

    Raises:
        AutobiasError: If the file is truncated, damaged or from a later release, or the model is
            not the one that was fitted.
    """
    kind, record = archive.read(path)
    if not isinstance(kind, str) or kind not in _CLASSES:
        raise AutobiasError(f"{str(path)!r} holds a {kind}, which is new. Upgrade autobias.")
    module, name = _CLASSES[kind]
    result = getattr(importlib.import_module(f"autobias.{module}"), name)
    given = Given(model, method, init, callers_variables())
    with archive.reading(path):
        restored = result._restored(record, given)
        if kind == "estimates" and "calls" in record:
            # These list the functions that a call may name.
            importlib.import_module("autobias.el")
            importlib.import_module("autobias.indirect")
            return restored._refitted(given)
    if kind in ("fit", "indexed fit", "regression") and (model is not None or method is not None):
        restored._check_given()
    return restored
