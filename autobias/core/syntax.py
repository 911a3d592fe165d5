"""Parses users' text as Python, one thread at a time.

Python 3.11's parser keeps its depth in state that all threads share. It raises a `SystemError` if
another thread parses while it waits on the garbage collector, which JAX hooks into.
"""

import ast
import threading

# Held around whatever else parses too, as formulaic does.
PARSING = threading.RLock()


def parse_expression(text: str) -> ast.Expression:
    with PARSING:
        return ast.parse(text.strip(), mode="eval")
