import os

import jax
import jax.experimental
import jax.export
import pytest
from hypothesis import settings

os.environ.update(MPLBACKEND="Agg", COSMIHT_NO_CACHE="1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The tests spend their time compiling, and these flags cut that by half or more. The notebooks
# and `make optimised` run without them.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ["XLA_FLAGS"] = "" if os.environ.get("OPTIMISED") else " ".join(FLAGS)
if not hasattr(jax, "enable_x64"):  # JAX 0.7
    jax.enable_x64 = jax.experimental.enable_x64


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def little_memory(monkeypatch):
    """So that small problems take the path of those too large to store."""
    monkeypatch.setattr("cosmiht_jax._linalg.scaling._MOST_NUMBERS", 1)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()
