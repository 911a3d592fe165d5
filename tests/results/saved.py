"""What tests/reference/saved-1 holds. It stands for users' files, so never write it again."""

import json
from pathlib import Path

import numpy as np

import autobias as ab
from tests.results.test_saving import TIMES, exponential

FOLDER = Path(__file__).parents[1] / "reference" / "saved-1"
NEW = {"NV": [0, 1], "PI": [10.0, 20.0], "EH": [1.0, 2.0]}


def regression():
    data = ab.datasets.endometrial().assign(site=np.arange(79) // 8)
    return ab.regress("HG ~ C(NV) + scale(PI) + bs(EH, df=2, degree=1)", data, ab.families.Binomial)


def fit():
    return ab.fit(exponential, TIMES, init=1.0, weights=[1, 2, 1, 1, 3], method="median")


results = {
    "regression": regression,
    "robust": lambda: regression().update("HG ~ EH").robust("HC3", "site"),
    "fit": fit,
    "bootstrap": lambda: ab.bootstrap(fit(), replicates=50, key=0),
    "study": lambda: ab.study(fit(), replicates=20, key=0, quantities={"mean": "1 / theta"}),
    "grid": lambda: ab.study_grid(exponential, [1.0], n=5, methods="ml", replicates=20, key=0),
    "quantity": lambda: regression().effect("odds_ratio", "NV"),
    "comparison": lambda: ab.compare(fit(), fit().update(method="ml")),
    "estimates": lambda: ab.el.mean(TIMES),
}


def answers(name, result):
    table = result.to_frame()
    if name in ("study", "grid"):
        table = table.query("measure in ('bias', 'coverage')")[["value", "mcse"]]
    found = [table]
    if name in ("regression", "robust"):
        found += [result.predict(NEW), result.anova(), result.update().cov]
    if name in ("regression", "fit"):
        found += [
            result.covariance("observed"),
            ab.bootstrap(result, replicates=5, key=0).estimates,
        ]
    if name == "regression":
        found.append(result.confint(method="profile"))
    return [np.asarray(part, float).tolist() for part in found]


if __name__ == "__main__":
    FOLDER.mkdir()
    made = {name: make() for name, make in results.items()}
    for name, result in made.items():
        result.save(FOLDER / f"{name}.autobias")
    expected = {name: answers(name, result) for name, result in made.items()}
    (FOLDER / "answers.json").write_text(json.dumps(expected) + "\n")
