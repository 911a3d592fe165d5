"""Small public data sets, as pandas DataFrames. Each carries its source in `attrs["credit"]`."""

from importlib.resources import files

import pandas as pd

__all__ = [
    "alligators",
    "aml",
    "bcg",
    "breast",
    "cbpp",
    "clotting",
    "endometrial",
    "gasoline",
    "infert",
    "lizards",
    "marks",
    "quine",
    "rats",
    "reading_skills",
    "sleepstudy",
    "stemcell",
    "veteran",
    "wine",
]


def _read(name: str, credit: str) -> pd.DataFrame:
    with files(__name__).joinpath("files", f"{name}.csv").open(encoding="utf-8") as file:
        data = pd.read_csv(file)
    data.attrs["credit"] = credit
    return data


def alligators() -> pd.DataFrame:
    """Alligators' main food by lake, sex and size, with frequencies (Agresti, 2002)."""
    return _read("alligators", "Agresti (2002), as distributed in the R package brglm2")


def aml() -> pd.DataFrame:
    """Weeks to relapse of 23 patients with leukaemia; `status` is 0 if censored (Miller, 1997)."""
    return _read("aml", "Miller (1997), as distributed in the R package survival")


def bcg() -> pd.DataFrame:
    """13 trials of a tuberculosis vaccine: log risk ratios `yi`, variances `vi` and latitudes."""
    return _read("bcg", "Colditz et al. (1994), as distributed in the R package metadat")


def breast() -> pd.DataFrame:
    """Survival `TIME` of 100 breast cancer patients (Heinze and Schemper, 2001).

    `CENS` is 1 for a death. There is none with grading `G` = 0, so its ML estimate is infinite.
    """
    return _read("breast", "Heinze and Schemper (2001), as distributed in the R package coxphf")


def cbpp() -> pd.DataFrame:
    """New cases of pleuropneumonia in 15 herds of cattle over 4 periods (Lesnoff et al., 2004)."""
    return _read("cbpp", "Lesnoff et al. (2004), as distributed in the R package lme4")


def clotting() -> pd.DataFrame:
    """Blood clotting times at nine plasma concentrations (McCullagh and Nelder, 1989)."""
    return _read("clotting", "McCullagh and Nelder (1989)")


def endometrial() -> pd.DataFrame:
    """Histology grade `HG` of 79 cancer patients, separated by `NV` (Heinze and Schemper, 2002)."""
    return _read(
        "endometrial", "Heinze and Schemper (2002), as distributed in the R package brglm2"
    )


def gasoline() -> pd.DataFrame:
    """The share of crude oil turned into gasoline, in ten batches (Prater, 1956)."""
    return _read("gasoline", "Prater (1956), as distributed in the R package betareg")


def infert() -> pd.DataFrame:
    """Infertility and earlier abortions, in 83 matched sets (Trichopoulos et al., 1976)."""
    return _read("infert", "Trichopoulos et al. (1976), as distributed in R's datasets")


def lizards() -> pd.DataFrame:
    """Counts of two species of lizard by perch and time of day (Schoener, 1970)."""
    return _read("lizards", "Schoener (1970), as distributed in the R package brglm2")


def marks() -> pd.DataFrame:
    """The marks of 88 students in five examinations (Mardia, Kent and Bibby, 1979)."""
    return _read("marks", "Mardia, Kent and Bibby (1979), as distributed in the R package ggm")


def quine() -> pd.DataFrame:
    """Days absent from school for 146 children in New South Wales (Aitkin, 1978)."""
    return _read("quine", "Aitkin (1978), as distributed in the R package MASS")


def rats() -> pd.DataFrame:
    """Mammary tumours in treated and untreated rats (Gail, Santner and Brown, 1980)."""
    return _read("rats", "Gail, Santner and Brown (1980)")


def reading_skills() -> pd.DataFrame:
    """Reading accuracy of 44 children, by dyslexia and IQ (Pammer and Kevan, 2004)."""
    return _read(
        "reading_skills",
        "Pammer and Kevan (2004), via Smithson and Verkuilen (2006), as distributed in the R "
        "package betareg",
    )


def sleepstudy() -> pd.DataFrame:
    """Reaction times of 18 subjects over 10 days of short sleep (Belenky et al., 2003)."""
    return _read("sleepstudy", "Belenky et al. (2003), as distributed in the R package lme4")


def stemcell() -> pd.DataFrame:
    """Opinions on stem cell research by religion and sex, with frequencies (Agresti, 2010)."""
    data = _read("stemcell", "Agresti (2010), as distributed in the R package brglm2")
    order = ["definitely", "probably", "probably not", "definitely not"]
    data["research"] = pd.Categorical(data["research"], order, ordered=True)
    return data


def veteran() -> pd.DataFrame:
    """Survival of 137 lung cancer patients in a trial (Kalbfleisch and Prentice, 1980)."""
    return _read(
        "veteran", "Kalbfleisch and Prentice (1980), as distributed in the R package survival"
    )


def wine() -> pd.DataFrame:
    """Counts of wine bitterness ratings by temperature and skin contact (Randall, 1989)."""
    return _read("wine", "Randall (1989), as tabulated by Kosmidis (2014)")
