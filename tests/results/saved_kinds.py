"""What tests/reference/saved-kinds-1 holds, as release 0.2.0 wrote it. Never write it again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import autobias as ab
from autobias import families

FOLDER = Path(__file__).parents[1] / "reference" / "saved-kinds-1"

_rng = np.random.default_rng(0)
DATA = pd.DataFrame({"unit": np.repeat(list("abcdefghijkl"), 4), "x": _rng.normal(size=48)})
DATA["y"] = DATA.x + np.repeat(_rng.normal(0, 2, 12), 4) + _rng.normal(size=48)
DATA["time"] = np.exp(-DATA.y)
DATA["event"] = 1 * (_rng.random(48) < 0.8)
DATA["case"] = 1 * (DATA.groupby("unit").y.rank() == 4)
VARIANTS = _rng.binomial(2, 0.3, (48, 3))
TRIPLES = _rng.normal(size=600)


def indexing(theta, y, unit):
    return norm.logpdf(y, theta["mean"][unit], theta["sd"])


results = {
    "cox": lambda: ab.regress("Surv(time, event) ~ x", DATA, families.Cox()),
    "matched": lambda: ab.regress("case ~ x", DATA, families.ConditionalLogit(strata="unit")),
    "absorbed": lambda: ab.regress("y ~ x", DATA, families.Gaussian(), absorb="unit"),
    "random": lambda: ab.regress("y ~ x + (1 | unit)", DATA, families.Gaussian()),
    "indexed": lambda: ab.fit(
        indexing, TRIPLES, np.arange(600) // 3, init={"mean": np.zeros(200), "sd": 1.0}
    ),
    "scan": lambda: ab.scan("event ~ x", DATA, families.Binomial(), columns=VARIANTS),
}


def answers(name, result):
    found = [result.to_frame()[["estimate", "se"]]]
    if name != "scan":
        last = result.names[-1]
        found += [result.confint(method="score", parameters=last), result.update().coef[-1:]]
    return [np.asarray(part, float).tolist() for part in found]


if __name__ == "__main__":
    FOLDER.mkdir()
    made = {name: make() for name, make in results.items()}
    for name, result in made.items():
        result.save(FOLDER / f"{name}.autobias")
    expected = {name: answers(name, result) for name, result in made.items()}
    (FOLDER / "answers.json").write_text(json.dumps(expected) + "\n")
