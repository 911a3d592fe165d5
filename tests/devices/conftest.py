import jax
import pytest

from autobias.batch import mapping
from autobias.core import devices


@pytest.fixture
def accelerator(monkeypatch):
    """JAX's accelerator, or a second CPU device that stands in for one and is JAX's default."""
    # Narrow blocks, so that a short run has several.
    monkeypatch.setattr(mapping, "_WIDEST_BLOCK", 32)
    if jax.default_backend() != "cpu":
        yield jax.local_devices()[0]
        return
    if len(jax.local_devices()) < 2:
        pytest.skip("needs an accelerator, or JAX_NUM_CPU_DEVICES=2")
    processor, other = jax.local_devices()[:2]
    read = devices._read
    monkeypatch.setattr(devices, "is_accelerator", lambda device: device == other)
    monkeypatch.setattr(devices, "_processors", lambda: (processor,))
    monkeypatch.setattr(devices, "_read", lambda d: (processor,) if d == "cpu" else read(d))
    with jax.default_device(other):
        yield other


@pytest.fixture
def blocks(monkeypatch):
    """The device of each block that is solved. Within one, nothing may move unasked."""
    seen, compiled = [], mapping.compiled

    def watched(function, *settings, **named):
        def call(*arguments):
            with jax.transfer_guard("disallow"):
                results = compiled(function, *settings, **named)(*arguments)
            seen.extend(jax.tree.leaves(results)[0].devices())
            return results

        return call if "device" in named else compiled(function, *settings, **named)

    monkeypatch.setattr(mapping, "compiled", watched)
    return seen
