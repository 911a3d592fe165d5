"""The user's variables, which a formula may name."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any


def callers_variables() -> Mapping[str, Any]:
    """Those in sight where the function that calls this was called."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
