"""`scan`."""

import re
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from autobias.core.devices import check_device
from autobias.core.errors import AutobiasError, check_level, listing, warn
from autobias.core.scopes import callers_variables
from autobias.inference.intervals import check_choice
from autobias.regression.calls import Call
from autobias.regression.frames import Table
from autobias.scanning.blocks import block_size, count_columns, read_blocks
from autobias.scanning.job import Job, run_scan
from autobias.scanning.result import Scan
from autobias.scanning.single import SEED, Request, noise, with_scanned

# What is assumed of an iterator that fills its first block.
_MANY = 10**4


def scan(
    formula: str,
    data: Any,
    family: Any,
    *,
    columns: Any = None,
    responses: Any = None,
    method: Any = "mean",
    test: str = "lr",
    term: str | None = None,
    intervals: str = "wald",
    level: float = 0.95,
    weights: Any = None,
    offset: Any = None,
    absorb: str | None = None,
    fixed: Mapping[Any, Any] | None = None,
    key: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    device: Any = None,
) -> Scan:
    """Fit a regression once for each of many columns, or for each of many responses.

    Each fit is the one that `regress` gives. A missing value drops its row from that fit alone.

    Args:
        formula: As for `regress`, and so are `data`, `family`, `method`, `weights`, `offset`,
            `absorb`, `fixed` and `key`.
        columns: Each is added to the first predictor in turn. An array, a frame, a sparse matrix or
            a memory map, with a row for each of the data's; or an iterator of such blocks.
        responses: In place of `columns`. Each in turn stands for the name before the formula's ~.
        test: "lr", "wald" or "score", of the column or the `term`.
        term: With `responses`, the term to report. The default is the first.
        intervals: "wald", "profile" or "score". The last two take several times as long.
        level: Their coverage.
        progress: Whether to show a progress bar; by default, in terminals and notebooks.
        executor: A Dask `Client`, or any `concurrent.futures.Executor`, to fit the blocks.
        checkpoint: A folder that keeps each finished block, so that the same call resumes.
        device: "cpu", "gpu", one of JAX's devices or a list of them. By default a run goes to
            JAX's accelerators if it is long enough to repay compiling for them.
    """
    if (columns is None) == (responses is None) or (term is not None and responses is None):
        raise AutobiasError("Give either columns=, or responses= and perhaps the term= to report.")
    check_device(device, executor)
    source, role = (responses, "responses") if columns is None else (columns, "columns")
    table = Table(data)
    scope = callers_variables()
    names = list[Any]()
    whole, name = with_scanned(formula, table, columns is None, scope)
    used = {
        word: scope[word]
        for word in set(re.findall(r"\w+", whole)) - set(table.names)
        if word in scope
    }
    call = Call(whole, table, family, method, weights, offset, None, key, fixed, absorb, used)
    test = check_choice("test", test, ("lr", "wald", "score"))
    intervals = check_choice("interval", intervals, ("wald", "profile", "score"))
    request = Request(
        call, name, term if columns is None else name, test, intervals, check_level(level)
    )
    size = block_size(len(table.index))
    blocks = read_blocks(source, table, size, role, names)
    total = count_columns(source)
    if (first := next(blocks, None)) is None:
        raise AutobiasError("There are no columns to scan.")
    job = Job(
        request,
        _example(request, first),
        total or (_MANY if len(first) == size else len(first)),
        device,
    )
    for note in (notes := list(job.template._reading.notes)):
        warn(note)
    found = run_scan(job, chain([first], blocks), total, progress, executor, checkpoint)
    fit = job.template
    most = int(job.is_counted.sum())
    summary_lines = [
        f"Formula: {' '.join(formula.split())}",
        f"Family: {fit.family}. Rows: {most:,}.",
    ]
    summary_lines += [f"Held fixed: {listing(job.held)}."] * bool(job.held)
    coefficients = [label.replace(f":{name}", "") for label in job.names]
    result = Scan(
        found,
        names,
        coefficients,
        most,
        fit._label,
        summary_lines,
        test,
        intervals,
        request.level,
        role,
        notes + list(job.errors.values()),
    )
    for note in result.notes[len(notes) :]:
        warn(note)
    return result


def _example(request: Request, block: np.ndarray) -> np.ndarray:
    """A full column that shows the model: noise, or the first response that can be fitted."""
    if not request.of_responses:
        return noise(block.shape[1])
    rng = np.random.default_rng([SEED, block.shape[1]])
    errors = []
    for column in block:
        if len(set(seen := column[~np.isnan(column)])) > 1:
            try:
                request.fit(
                    whole := np.where(np.isnan(column), rng.choice(seen, len(column)), column)
                )
                return whole
            except AutobiasError as error:
                errors.append(error)
    raise (
        errors[0]
        if errors
        else AutobiasError(f"The first {len(block):,} responses are constant. Leave them out.")
    )
