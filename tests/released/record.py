"""`python -m tests.released.record` writes `reference/released.json`.

It adds entries that are missing and never changes one, so run it only on a release.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

import numpy as np

import autobias as ab
from tests.released.cases import RECORD, RELEASED
from tests.released.test_draws import DRAWS
from tests.released.test_interface import (
    INSTANCES,
    MODULES,
    NOT_PUBLIC,
    RESULTS,
    RETURNED,
    kind_of_array,
    parameters,
    resolve,
)


def members(path):
    """The parameters of a callable, as "()", and of its methods; None for other members."""
    owner, found = resolve(path), {}
    if inspect.isfunction(owner) or (
        path not in RESULTS and not issubclass(owner, BaseException | ab.Status)
    ):
        found["()"] = parameters(owner)
    for base in getattr(owner, "__mro__", ()):
        if base.__module__.startswith("autobias"):
            for name in sorted(name for name in vars(base) if not NOT_PUBLIC.fullmatch(name)):
                if inspect.isfunction(member := getattr(owner, name)):
                    found[name] = parameters(member)
                elif path not in RESULTS:
                    found[name] = None
    return found


def attributes(result):
    names = [name for name in dir(result) if not NOT_PUBLIC.fullmatch(name)]
    values = {name: getattr(result, name) for name in names}
    return {name: kind_of_array(v) for name, v in values.items() if not inspect.ismethod(v)}


def rounded(values, tolerance):
    pairs = zip(np.broadcast_arrays(values, tolerance), (".11g", ".2g"), strict=True)
    return [[float(format(v, digits)) for v in np.ravel(array)] for array, digits in pairs]


def record():
    exports = {module: importlib.import_module(module).__all__ for module in MODULES}
    paths = [f"{module}.{name}" for module, names in exports.items() for name in names]
    paths += re.findall(
        r"^::: (\S+)", (Path(__file__).parents[2] / "docs/api.md").read_text(), re.M
    )
    present = {
        "exports": exports,
        "members": {path: members(path) for path in paths if callable(resolve(path))},
        "statuses": {status.name: int(status) for status in ab.Status},
        "attributes": {path: attributes(make()) for path, make in INSTANCES.items()},
        "returned": {name: kind_of_array(call()) for name, call in RETURNED.items()},
        "draws": {name: rounded(*draw()) for name, draw in DRAWS.items()},
    }
    sections = []
    for section, entries in present.items():
        entries = entries | RELEASED.get(section, {})
        lines = ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in entries.items())
        sections.append(f'"{section}": {{\n{lines}\n}}')
    RECORD.write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    record()
