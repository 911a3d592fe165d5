"""Sets of parameters that belong together, as the coefficients of a factor do."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self


class Term(NamedTuple):
    """One term of a formula.

    Attributes:
        spellings: Other names that it answers to.
        within: The terms that contain it, such as its interactions.
        restrictions: Where other terms could stand in for part of it, the rows of the matrix whose
            product with its coefficients is zero without it. Otherwise they are all zero.
    """

    name: str
    positions: tuple[int, ...]
    spellings: tuple[str, ...] = ()
    within: tuple[str, ...] = ()
    restrictions: tuple[tuple[float, ...], ...] | None = None


class Names(tuple[str, ...]):
    """Parameters' names, which take their `terms` wherever they go."""

    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, names: Iterable[Any], terms: Iterable[Term] | None = None) -> Self:
        made = cls(map(str, names))
        made.terms = tuple(getattr(names, "terms", ()) if terms is None else terms)
        return made


def _folded(name: str) -> list[str]:
    """A term's name without its spaces, its backticks or the order of its factors."""
    # Outside a call, inner backticks keep names apart: `a`-`b` is not the column a-b.
    factors = "".join(name.split()).split(":")
    return sorted(
        text.replace("`", "") if text.endswith(")") else text.strip("`") for text in factors
    )


def find_term(terms: Iterable[Term], name: Any) -> Term | None:
    """The term that `name` stands for, if there is exactly one."""
    if not isinstance(name, str):
        return None
    terms = list(terms)
    folded = _folded(name)
    for matches in (
        [term for term in terms if term.name == name],
        [term for term in terms if _folded(term.name) == folded],
        [term for term in terms if folded in map(_folded, term.spellings)],
    ):
        if matches:
            return matches[0] if len(matches) == 1 else None
    return None
