"""Reads a bootstrap or a study of a fit from `el` or `indirect`."""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np

from autobias.api.building import named_methods, read_source
from autobias.api.scenario import Scenario, given_values
from autobias.batch.chunks import DiffersError, Portable, check_result_size, run_job
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError, check_count
from autobias.core.random import raw_key
from autobias.core.shapes import Key, Theta
from autobias.inference.intervals import check_choice
from autobias.io.digests import Contents
from autobias.likelihood.parameters import Layout
from autobias.results.bootstrap import Bootstrap, from_samples
from autobias.results.calls import covariates
from autobias.results.repeatable import Repeatable
from autobias.simulation.distributing import BOOTSTRAP
from autobias.simulation.identity import refit_contents, refit_identity
from autobias.simulation.procedures import Request
from autobias.simulation.refitting import Redrawing, RefitJob, RefitMethod, Refitting, redrawing
from autobias.simulation.sources import takes_size


def _truth(fit: Repeatable, given: Any) -> Theta:
    given = np.array([given]) if isinstance(given, Real) else given
    values = {} if given is None else given_values(given, fit._layout, "truth")
    if len(values) < len(fit.names):
        fit._require_usable()
    flat = np.array(fit.coef)
    flat[list(values)] = list(values.values())
    return flat


def _scenario(fit: Repeatable, truth: Any, source: Any) -> tuple[Scenario, Any]:
    """The design of the fit's data, and the source: by default the fit's own."""
    layout: Layout = fit._layout
    theta = layout.unflatten(_truth(fit, truth))
    x = covariates(fit._call_for_drawn_data())
    if source is None:
        whole = fit._without_quantities()
        if whole is not fit and truth is not None:
            raise AutobiasError(
                "A quantity's value does not tell at which parameters to draw. Study the original "
                "fit, with its truth and quantities=, or give a source=."
            )
        source, x = whole._default_source(theta if whole is fit else whole.params, x)
    n = int(fit.n) if isinstance(source, tuple) or takes_size(source) else None  # type: ignore[attr-defined]
    return Scenario(None, theta, x, n, fit._held_values(), None, layout.names), source


def read_study(
    fit: Repeatable, truth: Any, source: Any, methods: Any, design: Mapping[str, Any]
) -> tuple[Scenario, Any, dict[str, Any]]:
    """The scenario, the source and the methods. Arguments of the `design` must be None."""
    if given := [name for name, value in design.items() if value is not None]:
        raise AutobiasError(
            f"Each replicate repeats the call that made this fit, so leave {given[0]}= out. For "
            "another design or other settings, make a fit with those."
        )
    fit._require_single()
    methods = fit if methods is None else methods
    if isinstance(methods, Repeatable):
        methods = {methods._calls()[0].name: methods}
    named = named_methods(methods, (Repeatable,))
    for name, method in named.items():
        if isinstance(method, Repeatable):
            if (method._layout.size, method._layout.shapes) != (len(fit.names), fit._layout.shapes):
                raise AutobiasError(
                    f"The fit {name!r} has other parameters than the one in the model's place. "
                    "Study them apart."
                )
            named[name] = RefitMethod(method._same_call(), method._held_values())
    return *_scenario(fit, truth, source), named


def _scheme(fit: Repeatable, kind: str, replicates: int, key: Key) -> Refitting | Redrawing:
    if kind == "case":
        return fit._refitting()
    fit._require_parametric()
    scenario, source = _scenario(fit, None, None)
    drawn = read_source(source, scenario, replicates)
    assert drawn is not None
    request = Request(fit._layout, (), (), {}, 0)
    return redrawing(drawn, RefitMethod(fit._same_call(), {}), request, key)


def _job(fit: Repeatable, kind: str, replicates: int, key: Key, device: Any) -> RefitJob:
    scheme = _scheme(fit, kind, replicates, key)
    # It goes to an accelerator only if the user names one.
    placement = Placement(device).for_work(0, scheme.kept_on_host)
    return RefitJob(scheme, key, replicates, placement)


def _job_on_worker(*arguments: Any) -> tuple[RefitJob, Contents]:
    """The unpickled fit repeats its call, and must find the caller's estimate."""
    try:
        job = _job(*arguments)
    except AutobiasError as error:
        raise DiffersError("fit") from error
    return job, refit_contents(job)


def bootstrap_fit(
    fit: Repeatable,
    replicates: int,
    key: Any,
    progress: bool | None,
    kind: str | None,
    residual: Any,
    clusters: Any,
    executor: Any,
    checkpoint: Any,
    device: Any,
) -> Bootstrap:
    """`bootstrap`, where `kind` is None if it was left out."""
    fit._require_single()
    fit._require_usable()
    if kind is not None:
        check_choice("kind of bootstrap", kind, ("parametric", "case", "residual"))
    if kind == "residual" or residual is not None:
        raise AutobiasError(
            "Estimating equations and statistics do not say how a response follows from a "
            "residual, so there are none to resample. Leave kind= and residual= out."
        )
    if clusters is not None:
        raise AutobiasError(
            "The bootstrap resamples the units that the fit takes as independent, as each sample's "
            "weights and standard errors must agree with them. Give clusters= to the fit instead."
        )
    kind = kind or fit._default_bootstrap()
    replicates = check_count("replicates", replicates, 2)
    check_result_size(replicates, (len(fit.names) + 3) * len(fit.names))
    arguments = fit, kind, replicates, raw_key(key), device
    job = _job(*arguments)

    def describe() -> Portable:
        about = {"parameters": fit.names, "kind": kind, "method": fit._title}
        rebuild = partial(_job_on_worker, *arguments)
        return Portable(
            BOOTSTRAP, refit_contents(job), rebuild, partial(refit_identity, job, about)
        )

    samples = run_job(job, replicates, job.chunk, progress, executor, checkpoint, describe)
    coef, cov = jax.device_get((fit.coef, fit.cov))
    return from_samples(coef, cov, samples, kind, fit._layout, fit._title, job.scheme.facts)
