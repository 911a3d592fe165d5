import atexit
import gc
import os
import shutil
import tempfile

from hypothesis import HealthCheck, settings

# Seeded, and patient with the first example, which compiles.
settings.register_profile(
    "autobias",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("autobias")

# The tests keep compiled kernels in a folder of their own, which their subprocesses inherit.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["AUTOBIAS_CACHE"] = tempfile.mkdtemp(prefix="autobias-tests-")
    atexit.register(shutil.rmtree, os.environ["AUTOBIAS_CACHE"], ignore_errors=True)
else:
    # Each worker has one core, so threads for compiling and for BLAS only get in the way.
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_parallel_codegen_split_count=1".strip()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes many objects, and each full collection walks all that JAX has cached.
gc.set_threshold(100_000, 20, 100)
