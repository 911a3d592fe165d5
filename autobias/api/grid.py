"""`study_grid`."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from autobias.api.scenario import read_scenario
from autobias.api.study import methods_of, study
from autobias.core.devices import holding
from autobias.core.errors import AutobiasError, check_count, unwarned, warn
from autobias.core.memory import within_memory
from autobias.estimation.sizes import of_floats
from autobias.io.checkpoint import owner
from autobias.likelihood.model import Model
from autobias.results.estimates import Estimates
from autobias.results.fit import Fit
from autobias.results.grid import StudyGrid
from autobias.results.repeatable import Repeatable
from autobias.simulation.sizes import LOWER_N, check_data
from autobias.simulation.sources import takes_size
from autobias.simulation.study import padded_rows

# Compiling a study's steps takes as long as solving so many more rows, over all replicates.
_WORTH_A_COMPILATION = 2**24
# Short samples take the most steps, so none is padded to more than this multiple.
_MOST_STRETCHED = 5


def _labelled(truths: Any) -> dict[Any, Any]:
    if isinstance(truths, list | tuple):
        truths = dict(enumerate(truths))
    if not isinstance(truths, Mapping) or not truths:
        raise AutobiasError(
            "truths must be a list of true parameters, or a dict that labels them, such as "
            '{"weak": theta_1, "strong": theta_2}. For a single truth, give [truth].'
        )
    return dict(truths)


def _designs(
    model: Any, truth: Any, x: Any, sizes: list[Any], options: Mapping[str, Any]
) -> dict[Any, Any]:
    """Each size's covariates. A size that is too large is refused before any scenario runs."""
    if isinstance(model, Repeatable):
        return dict.fromkeys(sizes, x)
    largest = max(sizes)
    plain = model.model if isinstance(model, Fit) else model
    if callable(x) and plain is not None and not getattr(plain, "joint", False):
        of_floats(largest, largest).check(2, 1, LOWER_N)
    with within_memory("Making the covariates", "Lower n."):
        designs = {size: x(size) if callable(x) else x for size in sizes}
        weights, fixed, source = map(options.get, ("weights", "fixed", "source"))
        scenario = read_scenario(
            model,
            truth,
            designs[largest],
            largest,
            weights,
            fixed,
            source,
            clusters=options.get("clusters"),
        )
    methods = methods_of(model, options.get("methods"))
    check_data(scenario.model, scenario.truth, scenario.x, scenario.n, source, methods)
    return designs


def _padded_sizes(sizes: list[Any], runs: int) -> dict[Any, int]:
    """For each size, the largest one whose code it shares; or 0 where that would cost more."""
    padded = dict.fromkeys(sizes, 0)
    longest = 0
    for size in sorted(filter(None, sizes), reverse=True):
        is_near = 0 < longest <= _MOST_STRETCHED * size
        if is_near and runs * (longest - size) <= _WORTH_A_COMPILATION:
            padded[size] = padded[longest] = longest
        else:
            longest = size
    return padded


def study_grid(
    model: Estimates | Model | Callable[..., Any] | None,
    truths: Sequence[Any] | Mapping[Any, Any] | None = None,
    x: Any = None,
    *,
    n: int | Sequence[int] | None = None,
    checkpoint: Any = None,
    **options: Any,
) -> StudyGrid:
    """Run `study` for every pair of a sample size and a truth.

    All scenarios use the same key, so each equals the `study` that it stands for, to rounding.

    Args:
        model: As for `study`.
        truths: A list of true parameters, or a dict that labels them. With a fit, each may give
            only some values by name, or be None for its estimates, which are the default.
        x: The covariates, or a function that gives them for a sample size.
        n: The sample sizes. They may be left out with fixed covariates.
        checkpoint: A folder, which gets a subfolder for each scenario.
        **options: The other arguments of `study`, such as `methods`, `replicates` and `key`.
    """
    is_fit = isinstance(model, Estimates)
    truths = _labelled({"fit": None} if truths is None and is_fit else truths)
    sizes = [None] if n is None else [check_count("n", size) for size in np.ravel(n).tolist()]
    if not sizes or (callable(x) and n is None):
        raise AutobiasError("Give the sample sizes, such as n=(20, 50, 100).")
    if len(sizes) > 1 and x is not None and not callable(x):
        raise AutobiasError("Several sample sizes need x as a function of n, such as X[:n].")
    if (
        len(sizes) > 1
        and callable(source := options.get("source"))
        and x is None
        and not takes_size(source)
    ):
        raise AutobiasError(
            "This source function cannot see the sample size. Give it an argument n, as in "
            "source(key, truth, n)."
        )
    if checkpoint is not None and (claimed := owner(Path(checkpoint).expanduser())):
        raise AutobiasError(
            f"The checkpoint {str(checkpoint)!r} is a single {claimed}'s. Name another."
        )
    designs = _designs(model, next(iter(truths.values())), x, sizes, options)
    runs = len(truths) * check_count("replicates", options.get("replicates"))
    padded = _padded_sizes(sizes, runs)
    studies = {}
    for size, (index, label) in product(designs, enumerate(truths)):
        folder = None if checkpoint is None else Path(checkpoint) / f"n-{size}-truth-{index}"
        with unwarned() as held, holding(padded_rows, padded[size]):
            found = study(model, truths[label], designs[size], n=size, checkpoint=folder, **options)
        for message in held:
            warn(f"n = {found.n}, truth {label!r}: {message}")
        studies[found.n, label] = found
    return StudyGrid(studies)
