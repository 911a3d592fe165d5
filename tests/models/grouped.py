"""What coxphf, survival and brglm2 answer, and a simulated panel of 40 units and 4 periods."""

import json
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parents[1] / "reference"
PEERS = {case["id"]: case for case in json.loads((FOLDER / "grouped.json").read_text())}
PANEL = pd.read_csv(FOLDER / "panel.csv")


def values(named):
    return list(named.values())


def measured(study, method, measure, column="value"):
    table = study.to_frame()
    return table[(table.method == method) & (table.measure == measure)][column].to_numpy()
