import gc
import os
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and would starve the other workers
os.environ.setdefault("POPMODELS_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "programs"))
# Stock NumPyro compiles hundreds of tiny programs to run once. The engine sets its own level, so is tested as used.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith(("0.10.", "0.11.0")):
    QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_TO_COMPILE)
gc.set_threshold(100_000, 20, 100)  # JAX's caches hold millions of objects, which each full collection would visit
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")

PUBLIC = Path(os.environ.get("POPMODELS_PUBLIC_DATA", Path(__file__).parents[2] / "shared" / "data" / "public"))


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # workers that import ArviZ 0.23 together race to write its daily stamp
        from numpyro_popmodels.engine.results.arviz_bridge import _arviz

        _arviz()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test marked `few` keeps some of its cases where it stands: the first so many, or those named."""
    seen = Counter()
    for item in items:
        if few := item.get_closest_marker("few"):
            seen[item.path, item.originalname] += 1
            if isinstance(few.args[0], int):
                kept = seen[item.path, item.originalname] <= few.args[0]
            else:
                kept = item.callspec.id in few.args
            if not kept:
                item.add_marker(few.kwargs.get("rest", "further"))


@pytest.fixture(scope="session")
def public():
    """Find a file of other people's data, which is read in place and never bundled."""

    def find(name):
        if not (PUBLIC / name).exists():
            pytest.skip(f"{name} is third-party data that is not bundled; set POPMODELS_PUBLIC_DATA to its folder")
        return PUBLIC / name

    return find


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def no_lines_of_progress(monkeypatch):
    """They come by the clock, and so would make what a test prints depend on the machine's speed."""
    monkeypatch.setattr("numpyro_popmodels.engine.runtime.progress.FIRST_LINE", 3600.0)


@pytest.fixture
def stages_shown(monkeypatch):
    """The names of the stages that a bar, or the lines of progress, were told of."""
    heard = set()
    display = "numpyro_popmodels.engine.runtime.progress._Display"
    monkeypatch.setattr(f"{display}.stage", lambda _, name, steps=0: heard.add(name))
    return heard


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True)
def free_compiled_code():
    """Each compiled kernel takes memory maps, of which Linux allows a process 65,530 before XLA crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        import jax

        jax.clear_caches()
        gc.collect()
