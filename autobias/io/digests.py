"""Digests of what a job's functions compute, to tell whether two jobs are the same.

A function that JAX can trace is known by its trace, and any other by the values that it can reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

from autobias.core.closures import Held, digest
from autobias.tracing.program import Traced


class Contents(NamedTuple):
    """Digests by the name of each function. Traces compare only under the same `versions`."""

    versions: str
    traced: dict[str, str]
    held: dict[str, Held]

    def changes(self, other: "Contents") -> dict[str, bool]:
        """What differs among the things that both know, and whether each surely matters."""
        found: dict[str, bool] = {}
        for name, held in self.held.items():
            if self.versions == other.versions and name in self.traced and name in other.traced:
                found |= {name: True} if self.traced[name] != other.traced[name] else {}
                continue
            for path, (theirs, surely) in other.held.get(name, {}).items():
                if path in held and held[path][0] != theirs:
                    found[f"{name} ({path.lstrip('.')})" if path else name] = surely
        return found


def digest_of_traces(traces: Sequence[Traced]) -> str | None:
    """None if there is no trace, or if one calls back into Python."""
    if not traces or any(trace.program.is_opaque for trace in traces):
        return None
    return digest(*(p for trace in traces for p in (trace.program.fingerprint, *trace.constants)))
