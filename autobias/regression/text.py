"""Recognises text that stands for something else: numbers, dates, gaps or another label."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from autobias.core.errors import listing

_DIGITS = r"[-+−(]?[$€£]?\s*[-+−]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?"
_NUMBER = re.compile(rf"{_DIGITS}\s*[%$€£)-]?")
_MISSING_MARKS = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "-", "--", "–", "—", "?", "."}
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_DAY, _YEAR = r"\d\d?(st|nd|rd|th)?", r"(19|20)\d\d"
# These match folded text, which has no spaces or capitals.
_DATE = re.compile(
    rf"""((mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?)?
    ( \d{{1,4}}[-/.年]\d\d?[-/.月]\d.*
    | {_YEAR}[-/](0?[1-9]|1[0-2]) | (0?[1-9]|1[0-2])[-/]{_YEAR}
    | {_YEAR}-?[qw]\d\d? | q[1-4][-/]?{_YEAR}
    | {_YEAR}\d{{4}}t\d.*
    | (\d{{4}}|{_DAY})[-/.]?{_MONTH}([-/.,]*\d.*)?
    | {_MONTH}[-/.]?\d.*
    | \d\d?\.?[^\W\d]{{3,}}\.?{_YEAR}
    | \d+:\d\d([:.]\d+)*([ap]\.?m\.?)? | -?\d+days?\+?\d+:.* )""",
    re.VERBOSE,
)
_MEASURE = re.compile(
    # Ordinals, stages such as 2b, and ranges such as 18-25 or 65+ are labels.
    rf"""{_DIGITS}(?!(st|nd|rd|th|[ab]|to\d.*)$)([^\W\d_]|[°%‰/×±*"(¥₹]).{{0,20}}
    | (usd|eur|gbp|chf|jpy|inr|cad|aud|rs\.?|kr\.?|[a-z]{{1,2}}\$|[¥₹~≈]){_DIGITS}
    | [a-z]{{2,4}}\d+[.,]\d+""",
    re.VERBOSE,
)
_LIMIT = re.compile(r"[<>≤≥~≈]=?(?=.)")


def folded(label: Any) -> str:
    """A label without its case, spaces, invisible characters or Unicode form."""
    text = unicodedata.normalize("NFKC", str(label))
    return "".join(c for c in text if not c.isspace() and unicodedata.category(c)[0] != "C").lower()


def _is_number(label: Any) -> bool:
    return bool(_NUMBER.fullmatch(folded(label).lstrip("'")))


def missing_marks(labels: pd.Index) -> list[str]:
    """The labels that commonly stand for a missing value."""
    # Beside a plus, a dash is a negative result and not a gap.
    marks = _MISSING_MARKS - {"-", "--", "–"} if "+" in labels else _MISSING_MARKS
    return [label for label in labels if folded(label) in marks]


def number_labels(labels: Iterable[str]) -> list[str]:
    """The labels that are numbers, however they are punctuated."""
    return list(filter(_is_number, labels))


def doubt_as_factor(column: pd.Series) -> str | None:
    """The warning for a column of text that looks like dates or measurements, if it does."""
    counts = column.value_counts(sort=False)
    counts = counts[counts > 0]
    texts = {label: folded(label) for label in counts.index}
    dates = [label for label, text in texts.items() if _DATE.fullmatch(text)]
    measures = [label for label, text in texts.items() if _MEASURE.fullmatch(text)]
    numbers = number_labels(texts)
    amounts = {*numbers, *measures}
    if amounts:
        amounts |= {label for label, text in texts.items() if _LIMIT.match(text)}

    def prevail(labels: Any) -> bool:
        return 2 * len(labels) >= len(counts) or 2 * counts.loc[list(labels)].sum() > counts.sum()

    if prevail(dates):
        what, shown = "dates or times", dates
        remedy = "Convert it to numbers, such as days since a start, with pandas.to_datetime."
    elif len(numbers) == len(texts):
        what, shown, remedy = "numbers", numbers, "Convert it with pandas.to_numeric."
    elif numbers and len(numbers) >= len(measures) and (len(numbers) > 1 or prevail(amounts)):
        what, shown = "numbers among marks", [label for label in texts if label not in numbers]
        remedy = "Decide what the marks stand for, and convert it with pandas.to_numeric."
    elif len(amounts) > 1 and prevail(amounts):
        what, shown = "numbers with units", measures
        remedy = "Strip the units, and convert it with pandas.to_numeric."
    else:
        return None
    return (
        f"Column {column.name!r} holds {what} as text, such as {listing(map(repr, shown[:3]))}, "
        f"and became a factor with {len(counts):,} levels. {remedy} If they are categories, make "
        f"the column categorical or write C({column.name})."
    )


def lookalikes(column: pd.Series) -> list[str]:
    """A message for each set of levels that a reader would take for one."""
    groups = defaultdict(list)
    for label in column.unique():
        groups[folded(label).rstrip(".,;")].append(label)
    messages = []
    for labels in (group for group in groups.values() if len(group) > 1):
        how, shown = "case, spaces or a final stop", map(repr, labels)
        remedy = ".str.strip().str.lower()"
        if len({unicodedata.normalize("NFKC", str(label)) for label in labels}) < len(labels):
            how, shown = "how Unicode encodes an accent or a symbol", map(ascii, labels)
            remedy = '.str.normalize("NFKC")'
        messages.append(
            f"Column {column.name!r} has levels that differ only by {how}: {listing(shown)}. Make "
            f"them the same, as with {remedy}."
        )
    return messages
