"""What runs on which device, and what crosses between them."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.batch import mapping, resident
from autobias.core import devices
from autobias.tracing.compiling import compiled
from models import endometrial, gasoline
from tests.estimation.likelihoods import EXPONENTIAL, TIMES

STUDY = partial(ab.study, EXPONENTIAL, 2.0, n=10, methods="mean", key=0)


def cox():
    return ab.regress("Surv(time, status) ~ karno", ab.datasets.veteran(), ab.families.Cox())


def test_only_work_that_repays_it_goes_to_the_accelerator(accelerator, blocks, monkeypatch):
    monkeypatch.setattr(devices, "_WORTH_AN_ACCELERATOR", 10**5)
    STUDY(replicates=10)
    STUDY(replicates=2000, device="cpu")
    with jax.default_device(devices.first_processor()):
        STUDY(replicates=2000)
    assert not blocks
    STUDY(replicates=2000)
    assert set(blocks) == {accelerator}


def test_short_work_stays_on_the_processor(accelerator):
    assert compiled(jnp.exp)(np.ones(3)).devices() == {devices.first_processor()}
    fit = ab.regress("yi ~ 1", ab.datasets.bcg(), ab.families.MetaAnalysis(variance="vi"))
    assert fit._whole.on_host
    with jax.default_device(devices.first_processor()):
        same = fit.update()
    limits = (each.confint(method="profile", parameters="Intercept") for each in (fit, same))
    assert_array_equal(*limits)


def test_a_likelihood_may_use_arrays_on_any_device(accelerator):
    shares, key = jax.device_put((np.array([0.25, 0.75]), jax.random.key(0)), accelerator)

    def loglik(rate, y):
        return jnp.log(rate) - jnp.sum(jax.random.permutation(key, shares) * (rate * y))

    y = jax.device_put(TIMES, accelerator)
    fit = ab.fit(ab.Model(loglik, ab.support.positive), y, init=1.0)
    assert_allclose(fit.coef, 9 / TIMES.sum(), rtol=1e-7)
    study = partial(ab.study, fit, replicates=20, key=0)
    assert_allclose(study(device=accelerator).estimates["mean"], study().estimates["mean"], 1e-6)


def test_only_the_data_sets_that_are_tried_again_leave_the_accelerator(accelerator, monkeypatch):
    fit = ab.fit(endometrial.loglik, *endometrial.data(), init=endometrial.INIT)
    copied, copy = [], resident.Resident.__array__
    monkeypatch.setattr(mapping, "_WIDEST_BLOCK", 256)
    monkeypatch.setattr(
        resident.Resident, "__array__", lambda self, *a, **k: copied.append(len(self)) or copy(self)
    )
    assert ab.study(fit, replicates=30_000, key=0, device=accelerator).converged["mean"].all()
    assert 0 < sum(copied) < 600


def test_a_copy_on_the_device_lasts_no_longer_than_its_run_or_its_original(accelerator):
    design = np.ones(3)
    with (placement := devices.Placement(accelerator)).on_first():
        first = devices.send(design, accelerator)
        assert devices.send(design, accelerator) is first
        assert devices.send(0.0, accelerator) is not devices.send(-0.0, accelerator)
    design[:] = 2
    with devices.Placement(accelerator).on_first():
        assert_array_equal(devices.send(design, accelerator), 2)
    with placement.on_first():
        for value in range(100):
            assert_array_equal(devices.send(np.full(3, value), accelerator), value)


def test_models_fitted_in_numpy_stay_on_the_processor(accelerator, blocks, monkeypatch):
    monkeypatch.setattr(devices, "_WORTH_AN_ACCELERATOR", 0)
    call = partial(ab.bootstrap, cox(), replicates=5, key=0, kind="case")
    assert call().converged.all() and not blocks
    with pytest.raises(ab.AutobiasError, match=r"partial .*only on the CPU"):
        call(device=accelerator)


@pytest.mark.parametrize("numbers", [10, 1000, 10**5, 10**9])
def test_blocks_shrink_with_the_device_s_memory(numbers):
    def largest_array(gibibytes):
        card = SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes << 30}
        )
        return numbers * mapping.block_width(numbers, devices.capacity(card))

    assert largest_array(2) <= largest_array(80)
    assert largest_array(2) <= max(numbers, 2**31 / 8 / 100)
    assert largest_array(80) > min(2**22, 2**14 * numbers)


def test_batches_within_a_block_divide_its_room():
    def inner(_):
        return mapping.batch_width(100)

    with devices.tracing_with(100 * 64):
        assert inner(None) == 64
        assert_array_equal(mapping.map_within(inner, jnp.zeros(16), 100), 4)


@pytest.mark.parametrize(
    ("device", "cause"),
    [("abacus", "no 'abacus' device.*'cpu'"), (0, "device must be"), ([], "device must be")],
)
def test_a_device_that_is_not_there_is_refused(device, cause):
    fit = ab.fit(EXPONENTIAL, TIMES, init=1.0)
    for call in STUDY, partial(ab.bootstrap, fit, key=0):
        with pytest.raises(ab.AutobiasError, match=cause):
            call(replicates=10, device=device)
    with pytest.raises(ab.AutobiasError, match=cause):
        ab.scan("y ~ 1", {"y": TIMES}, ab.families.Gamma(), columns=np.eye(10), device=device)


def test_an_executor_takes_only_a_kind_of_device():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ab.AutobiasError, match="only their kind"):
        STUDY(replicates=10, executor=pool, device=jax.devices()[0])


@pytest.mark.slow
def test_a_block_lowers_for_cuda_whole_and_in_full_precision(accelerator, monkeypatch):
    class Lowered(Exception):
        pass

    def lowering(function, static_argnames, device):
        def call(solver, width, shared, block, blocks, over):
            with devices.tracing_with(devices.capacity(device)):
                solve = jax.jit(lambda block: function(solver, width, shared, block, blocks, over))
                raise Lowered(jax.export.export(solve, platforms=["cuda"])(block).mlir_module())

        return call

    monkeypatch.setattr(mapping, "compiled", lowering)
    design = gasoline.loglik, gasoline.INIT, gasoline.data()[1]
    with pytest.raises(Lowered) as caught:
        ab.study(*design, methods="mean", replicates=100, key=0, device=accelerator)
    module = str(caught.value)
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert "stablehlo.while" in module and "callback" not in module
    assert products and all("HIGHEST" in line for line in products)
