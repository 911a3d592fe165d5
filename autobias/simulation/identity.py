"""What makes a study the same as the one in a checkpoint. Stored folders depend on every detail."""

import hashlib
import sys
from collections.abc import Mapping
from types import CodeType
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import float_type
from autobias.core.random import typed
from autobias.likelihood.data import readings
from autobias.simulation.study import Run


def _digest_of_covariates(x: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(next(readings(x))):
        values = np.ascontiguousarray(leaf, "<f8")
        digest.update(repr(values.shape).encode())
        digest.update(values.data)
    return digest.hexdigest()


def _instructions(value: Any) -> Any:
    """Code without its local names, line numbers and strings, which change no result."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_instructions(c) for c in value.co_consts]
    return value if isinstance(value, int | float) else None


def _digest_of_code(function: Any) -> str | None:
    """A digest of a user's plain function. The package's own may change between releases."""
    code, module = getattr(function, "__code__", None), getattr(function, "__module__", None)
    if code is None or str(module).partition(".")[0] in ("autobias", "jax", "numpy"):
        return None
    return hashlib.sha256(repr(_instructions(code)).encode()).hexdigest()


def identity(
    run: Run, model: Any, source: Any, methods: Mapping[str, Any], truth: Any, x: Any, n: Any
) -> tuple[dict[str, Any], dict[str, str]]:
    """The study's settings, and digests of its functions that hold for this Python only."""
    request = run.request
    settings = {
        "key": np.asarray(jax.random.key_data(typed(run.key))).tolist(),
        "precision": float_type().name,
        "parameters": request.names,
        "true values": np.asarray(truth).tolist(),
        "sample size": n,
        "covariates": _digest_of_covariates(x),
        "methods": sorted(methods),
        "levels": request.levels,
        "intervals": sorted(set(request.intervals) - {"wald"}),
        "tests": {name: kind for name, (_, kind) in request.tests.items()},
    }
    functions = {"model": getattr(model, "loglik", model), "source": source}
    functions |= {f"method {name!r}": method for name, method in methods.items()}
    digests = {
        f"{name} (as code for {sys.implementation.cache_tag})": digest
        for name, function in functions.items()
        if (digest := _digest_of_code(function))
    }
    return settings, digests
