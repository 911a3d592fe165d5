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


def add_xla_flags(options):
    flags = (f"--{name}={str(value).lower()}" for name, value in options.items())
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()


# Python's stack need not be written beside each operation that goes to XLA.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

# The tests keep compiled kernels in a folder of their own, which their subprocesses inherit.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["AUTOBIAS_CACHE"] = tempfile.mkdtemp(prefix="autobias-tests-")
    atexit.register(shutil.rmtree, os.environ["AUTOBIAS_CACHE"], ignore_errors=True)
    # The library sets its own options. These are for what the tests jit, and for eager calls.
    if "AUTOBIAS_TEST_OPTIMISED" not in os.environ:
        from autobias.tracing.compiling import UNOPTIMISED

        add_xla_flags(UNOPTIMISED)
else:
    # Each worker has one core, so threads for compiling and for BLAS only get in the way.
    add_xla_flags({"xla_cpu_parallel_codegen_split_count": 1})
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes many objects, and each full collection walks all that JAX has cached.
gc.set_threshold(100_000, 20, 100)
