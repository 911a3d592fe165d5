"""A fit's tests: of one hypothesis with its contrasts, and of each term."""

from dataclasses import replace
from typing import Any

import numpy as np

from autobias.core.distributions import normal_cdf, normal_quantile
from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.shapes import Limits, Probabilities
from autobias.core.status import Status
from autobias.estimation.sizes import check_resamples
from autobias.inference import intervals
from autobias.inference.cases import Cases, Located, check_ratio
from autobias.inference.contrasts import read_contrasts
from autobias.inference.targets import Target, as_texts, without_term
from autobias.inference.tests import null_scheme
from autobias.results.fitted import Fitted
from autobias.results.hypothesis import HypothesisTest
from autobias.results.judging import run_test
from autobias.results.summary import frame


class Tester:
    """Tests by one method. It refuses at once a fit that cannot have such tests."""

    def __init__(self, fit: Fitted, method: str, replicates: int, key: Any) -> None:
        self._fit, self._layout = fit, fit._layout
        self._method, self._replicates = method, replicates
        self._case: Cases | Located = fit._located(key, Status.INFINITE)
        if method != "wald":
            self._case = case = fit._case_for(method, f"A test by {method!r}", key)
            if method == "score":
                case.solver()
            elif method == "lr":
                check_ratio(case.bound, case.found)
            else:
                case.maximiser()
        if method == "bartlett":
            scheme = null_scheme(case.bound)
            check_resamples("replicates", replicates, case.bound, scheme)

    def test(self, null: Target, alternative: str = "two-sided") -> HypothesisTest:
        robust, case = self._fit._robust, self._case
        label = self._fit._label if isinstance(case, Located) else case.bound.estimator.label
        if robust is not None:
            robust.check_restrictions(len(null.shift))
            label += f", {robust.source}"
        how = self._method, alternative, self._replicates
        return run_test(self._case, self._layout, label, null, *how)

    def explained(
        self, found: HypothesisTest, hypothesis: Any, level: float, alternative: str
    ) -> HypothesisTest:
        """The test with its contrasts' estimates, and any caution about its terms."""
        found = replace(found, notes=(*found.notes, *self._marginality(hypothesis)))
        if (contrasts := read_contrasts(hypothesis, self._layout)) is None:
            return found
        case, target = self._case, contrasts.target
        estimate, se = (part[0] for part in intervals.plug_in(target, case.coordinates, case.found))

        def limits_at(tails: Probabilities) -> Limits:
            if isinstance(case, Located):
                return intervals.wald_limits(estimate, se, tails)
            if self._method == "bartlett":
                tails = normal_cdf(normal_quantile(tails) * found.factor**0.5)
            kind = "profile" if self._method in ("lr", "bartlett") else self._method
            return intervals.limits(case, kind, target, tails)[0]

        tails = intervals.tail_probabilities(level, alternative)
        limits = intervals.with_open_ends(limits_at, tails)
        if contrasts.written and np.isnan(limits).any():
            why = self._fit._why_lost(self._method)
            warn(f"A limit for the contrast could not be found and is NaN: {why}")
        return found._with_contrasts(contrasts, estimate, se, limits, level)

    def _marginality(self, hypothesis: Any) -> list[str]:
        tested = {t.name: t for t in map(self._layout.term, as_texts(hypothesis)) if t}
        return [
            f"{name} is also in {listing(staying)}, so this test depends on how the other "
            "variables there are coded or centred."
            for name, term in tested.items()
            if (staying := [other for other in term.within if other not in tested])
        ]

    def anova(self) -> Any:
        """A row for each term that no other contains. Fixed coefficients stay as they are held."""
        layout, held = self._layout, ~self._fit._estimated
        if not layout.terms and not hasattr(self._fit, "formula"):
            raise AutobiasError(
                "anova tests the terms of a formula, and this fit has none. Use autobias.regress, "
                "with families.Custom for a likelihood of your own, or test() a list of names."
            )
        rows, failures = {}, dict[str, list[str]]()
        for term in (term for term in layout.terms if not term.within):
            matrix = without_term(term, layout)
            matrix = matrix[~matrix[:, held].any(axis=1)]
            rows[term.name] = np.nan, len(matrix), np.nan
            try:
                if len(matrix):
                    found = self.test(Target(matrix, np.zeros(len(matrix), matrix.dtype)))
                    rows[term.name] = found.statistic, found.df, found.pvalue
            except AutobiasError as error:
                failures.setdefault(str(error), []).append(term.name)
        for reason, names in failures.items():
            warn(f"The test of {listing(map(repr, names))} is NaN. {reason}")
        table = frame(list(rows.values()), index=list(rows), columns=["statistic", "df", "pvalue"])
        return table.astype({"statistic": float, "df": int, "pvalue": float}).rename_axis("term")
