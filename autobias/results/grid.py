"""The result of a grid of studies."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from autobias.io.records import Record
from autobias.results.storing import Given, Restored
from autobias.results.study import Study, performance_tables
from autobias.results.summary import Summarised, Summary, summarise


class StudyGrid(Restored, Summarised):
    """The result of `autobias.study_grid`.

    Attributes:
        studies: Each scenario's `Study`, keyed by its sample size and the label of its truth.
    """

    _RECORD = "study grid"

    def __init__(self, studies: Mapping[tuple[Any, Any], Study]) -> None:
        self.studies = dict(studies)

    def _record(self) -> Record:
        labels = np.fromiter(self.studies, object)
        return {
            "scenarios": labels,
            "studies": [study._record() for study in self.studies.values()],
        }

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        studies = (Study._restored(study, given) for study in record["studies"])
        return cls(dict(zip(record["scenarios"], studies, strict=True)))

    def to_frame(self) -> Any:
        """All the studies' tidy tables in one, led by the columns `n` and `scenario`."""
        import pandas

        tables = []
        for (n, label), study in self.studies.items():
            table = study.to_frame()
            table.insert(0, "n", n)
            table.insert(1, "scenario", [label] * len(table))
            tables.append(table)
        return pandas.concat(tables, ignore_index=True)

    def summary(self) -> Summary:
        """The tables of `Study.summary`, each with the rows of all the scenarios."""
        parts = []
        notes = []
        for (n, label), study in self.studies.items():
            parts.append(study._part("-" if n is None else str(n), str(label)))
            notes += [f"n = {n}, truth {label!r}: {note}" for note in study.notes]
        facts, tables = performance_tables(parts, study.levels, ("n", "scenario"))
        title = (
            f"Simulation study: {len(self.studies)} scenarios of {study.replicates:,} replicates"
        )
        return summarise(title, [*facts, *study._on_fixed], tables, notes)
