"""`compiled`, under the path by which users' own estimators import it."""

from autobias.tracing.compiling import compiled

__all__ = ["compiled"]
