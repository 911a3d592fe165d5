"""`scan`, which fits blocks of columns here or on an executor, and keeps them in any checkpoint."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, nullcontext
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from autobias.batch import chunks
from autobias.batch.chunks import DiffersError, on_executor
from autobias.core.arrays import joined
from autobias.core.devices import Placement, check_device
from autobias.core.errors import (
    AutobiasError,
    UnidentifiedError,
    check_level,
    listing,
    unwarned,
    warn,
)
from autobias.core.scopes import callers_variables
from autobias.core.status import Status
from autobias.estimation.recipe import fixed_values
from autobias.inference.cases import check_ratio
from autobias.inference.intervals import check_choice
from autobias.io.checkpoint import Checkpoint, Kind
from autobias.io.digests import Contents
from autobias.likelihood.grouped import EFFECT
from autobias.likelihood.weights import SAMPLING, as_weights
from autobias.regression.calls import Call
from autobias.regression.fit import RegressionFit
from autobias.regression.frames import Table
from autobias.scanning.blocks import block_size, count_columns, read_blocks
from autobias.scanning.lanes import SEED, Batched, Request, Rows, noise, with_scanned
from autobias.scanning.result import Scan

# What is assumed of an iterator that fills its first block.
_MANY = 10**4

_SCAN = Kind(
    "scan",
    "the data, their order or weights, the family or the method",
    lambda values: {"null": values},
)
_ONE_BY_ONE = "In this scan each column needs a model of its own"
# An iterator's columns are not counted, so a checkpoint may hold any number.
_NO_END = 2**62
_NO_CONTENTS = Contents("", {}, {})
# Knuth's multiplier and a prime, which scatter the rows' places for a fingerprint.
_MULTIPLIER = 2654435761
_PRIME = 65521
# The relative and absolute error by which a worker's fingerprint may differ.
_SAME_FINGERPRINT = 1e-5, 1e-8


def scan(
    formula: str,
    data: Any,
    family: Any,
    *,
    columns: Any = None,
    responses: Any = None,
    method: Any = "mean",
    test: str | None = None,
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
        test: "lr", "wald" or "score", of the column or the `term`. The default is "lr", or under
            sampling weights "score".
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
    if test is None:
        test = "score" if as_weights(weights).kind == SAMPLING else "lr"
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


class Job:
    """Fits blocks of columns.

    Attributes:
        template: The fit to the column `first`, or without it, which shows the model.
        names: Those of the coefficients that are reported.
        held: The fixed parameters and their values, as text.
        errors: The first refusal of a column.
        waiting: The blocks that are being fitted, by their starts.
    """

    def __init__(self, request: Request, first: np.ndarray, columns: int, device: Any) -> None:
        self.request = request
        self.errors = dict[str, str]()
        self.waiting = dict[int, np.ndarray]()
        self.arguments = request, first, columns, device
        self.template = request.fit(first)
        positions = request.positions(self.template)
        self.names = [self.template.names[j] for j in positions]
        fixed = fixed_values(self.template._whole)
        self.held = [f"{self.template.names[j]} = {value:g}" for j, value in fixed.items()]
        if set(fixed) & set(positions):
            raise AutobiasError("fixed= holds what the scan is to estimate. Leave that one out.")
        self._check_inference(self.template)
        has_others = len(self.template.coef) - len(fixed) > len(positions)
        if not request.of_responses and len(positions) == 1 and has_others:
            self.template = request.fit(first, fixed=fixed | {positions[0]: 0.0})
        self.batched = (
            Batched.of(request, self.template, positions, first)
            if has_others or request.of_responses
            else None
        )
        self.placement = Placement(device)
        if self.batched is None:
            self.placement = self.placement.for_work(0, _ONE_BY_ONE)
        else:
            self.placement = self.batched.speed_up(columns, self.placement)
        self.is_counted = self.template._reading.kept.copy()
        if self.template.weights is not None:
            self.is_counted[self.is_counted] = self.template.weights > 0

    def _check_inference(self, fit: RegressionFit) -> None:
        """Refuse at once a test or interval that no column can have."""
        kinds = {self.request.test, self.request.intervals}
        usable = fit._whole.solution.usable
        if usable and kinds & {"lr", "profile"}:
            try:
                check_ratio(fit._whole, fit._case().found)
            except AutobiasError as error:
                raise AutobiasError(f"{error} In a scan, choose one with test=.") from None
        if usable and "score" in kinds:
            fit._case().solver()

    def __call__(self, start: int, count: int, block: np.ndarray | None = None) -> Rows:
        block = self.waiting[start] if block is None else block
        found = Rows.blank(count, len(self.names))
        counted = block if self.is_counted.all() else block[:, self.is_counted]
        found.rows[:] = [len(column) - np.count_nonzero(np.isnan(column)) for column in counted]
        is_left = np.fmin.reduce(counted, 1) < np.fmax.reduce(counted, 1)
        if self.batched is not None and is_left.any():
            with unwarned():
                varying = block if is_left.all() else block[is_left]
                is_left[is_left] = ~self.batched.fill(found, np.flatnonzero(is_left), varying)
        for place in np.flatnonzero(is_left).tolist():
            try:
                self.request.fill(found, place, block[place], self.names)
            except AutobiasError as error:
                if np.isnan(found.estimate[place]).all():
                    is_aliased = isinstance(error, UnidentifiedError)
                    found.status[place] = Status.UNIDENTIFIED if is_aliased else Status.NOT_FINITE
                where = f"In column number {start + place:,}, counting from 0"
                self.errors.setdefault("column", f"{where}: {error}")
        return found

    @property
    def fingerprint(self) -> np.ndarray:
        """By which a worker or a checkpoint knows that it has the same model and data.

        A fit ignores the order of its rows, so it is joined by sums that weigh each row's place.
        """
        fit = self.template
        reading = self.template._reading
        places = np.flatnonzero(reading.kept).astype(np.uint64) + np.uint64(1)
        shares = (places**3 * np.uint64(_MULTIPLIER) % np.uint64(_PRIME)) / _PRIME - 0.5
        parts = [reading.x[key] for key in sorted(reading.x) if key != EFFECT]
        parts += [part for part in (reading.outcome.y, reading.outcome.weights) if part is not None]
        rows = np.column_stack([np.reshape(part, (len(shares), -1)) for part in parts])
        sums = shares @ np.where(np.isfinite(rows), rows, 0)
        return np.nan_to_num(np.r_[fit.coef, fit.loglik, sums])[None]


def _rebuilt(arguments: tuple, fingerprint: np.ndarray) -> tuple[Job, Contents]:
    if not np.allclose((job := Job(*arguments)).fingerprint, fingerprint, *_SAME_FINGERPRINT):
        raise DiffersError("model")
    return job, _NO_CONTENTS


def _digests(block: np.ndarray) -> np.ndarray:
    words = b"".join(hashlib.sha256(column).digest()[:8] for column in block)
    return np.frombuffer(words, np.int64)


def run_scan(
    job: Job,
    blocks: Iterator[np.ndarray],
    total: int | None,
    progress: bool | None,
    executor: Any,
    folder: Any,
) -> Rows:
    """A stored block is used only if each of its columns is the same."""
    request = job.request
    done = dict[int, Rows]()
    checkpoint = None
    stored: dict[int, Rows] = {}
    if folder is not None:
        settings = {name: getattr(request, name) for name in ("test", "intervals", "level")}
        settings |= {"formula": request.call.formula, "coefficients": job.names}
        settings |= {"method": job.template.method, "rows": len(job.is_counted)}
        settings |= {"fixed": job.held} if job.held else {}
        checkpoint = Checkpoint(folder, settings, {}, _NO_CONTENTS, _SCAN)
    workers = None
    if executor is not None:
        build = partial(_rebuilt, job.arguments, job.fingerprint)
        workers = on_executor(executor, job, _NO_CONTENTS, build, _SCAN.name)

    def spans() -> Iterator[tuple[int, int, np.ndarray]]:
        end = 0
        for block in blocks:
            start = end
            end = end + len(block)
            if start in stored and np.array_equal(stored[start].digest, _digests(block)):
                done[start] = stored[start]
                bar.update(len(block))
            else:
                job.waiting[start] = block
                yield start, len(block), block

    with (
        checkpoint.locked() if checkpoint else nullcontext(),
        chunks.progress_bar(total, progress, "columns") as bar,
    ):
        if checkpoint:
            checkpoint.open(lambda *_: job.fingerprint, 1)
            stored = dict(checkpoint.stored(Rows.blank(1, len(job.names)), _NO_END))
        workers = workers or chunks.on_local_devices(job, job.placement)
        with closing(chunks.finished(workers, spans())) as results:
            for start, found in results:
                done[start], block = found, job.waiting.pop(start)
                if checkpoint:
                    checkpoint.store(start, found._replace(digest=_digests(block)))
                bar.update(len(block))
    return joined([done[start] for start in sorted(done)])
