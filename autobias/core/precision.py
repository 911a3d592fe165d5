"""Whether the program that imports us has chosen its own precision."""

import dis
import os
import sys
from itertools import pairwise
from types import FrameType

_OPTION = "jax_enable_x64"


def _has_turned_off(frame: FrameType) -> bool:
    """Whether the code so far holds `"jax_enable_x64", False`, outside any branch."""
    if _OPTION not in frame.f_code.co_consts:
        return False
    done = [each for each in dis.get_instructions(frame.f_code) if each.offset < frame.f_lasti]
    jumps = [each for each in done if each.opcode in dis.hasjrel]
    return any(
        (first.argval, second.argval) == (_OPTION, False)
        and not any(jump.offset < first.offset < jump.argval <= frame.f_lasti for jump in jumps)
        for first, second in pairwise(done)
    )


def is_chosen() -> bool:
    """JAX keeps no record that its default was set on purpose, so the importers' code is read."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and not _has_turned_off(frame):
        frame = frame.f_back
    return frame is not None or _OPTION.upper() in os.environ
