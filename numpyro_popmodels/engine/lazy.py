"""JAX, NumPyro and SciPy, imported on first use, and the names of their types.

Help and refusals never wait for them, and a fit whose programs are in the cache never imports NumPyro. Editors and the
type checker see the real modules. Only a module that subclasses a NumPyro class imports it directly, and such a module
is imported inside the function that needs it.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, ParamSpec, TypeAlias, TypeVar

import numpy as np

__all__ = [
    "Array", "Axes", "Figure", "JaxArray", "Numeric", "PRNGKey", "csgraph", "dist", "handlers", "jax", "jitted", "jnp",
    "linalg", "numpyro", "optimize", "sparse", "special", "stats",
]  # fmt: skip

P = ParamSpec("P")
T = TypeVar("T")


class _OnFirstUse:
    """Stands in for a module."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        if attribute.startswith("__") and attribute != "__version__":  # as `inspect` asks of everything it meets
            raise AttributeError(attribute)
        return getattr(_imported(self._name), attribute)


@functools.cache
def _imported(name: str) -> ModuleType:
    """Import a module, though ArviZ 1.x has left its package to be loaded on first use.

    Importing a subpackage of such a package runs it twice, and the second time leaves it without its own modules as
    attributes, which `numpyro.factor` needs. So the package is loaded first, and any such harm already done is mended.
    """
    package = name.partition(".")[0]
    if package == "numpyro" and "ipykernel" in sys.modules:  # it imports tqdm, which warns if a notebook lacks widgets
        with warnings.catch_warnings(action="ignore"):
            import_module("tqdm.auto")
    vars(import_module(package))
    module = import_module(name)
    if package == "numpyro":
        for path, child in list(sys.modules.items()):
            parent, _, own = path.rpartition(".")
            if parent.partition(".")[0] == package and parent in sys.modules:
                vars(sys.modules[parent]).setdefault(own, child)
    return module


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase as Figure
    from numpyro import handlers
    from scipy import linalg, optimize, sparse, special, stats
    from scipy.sparse import csgraph

    Array: TypeAlias = jax.Array | np.ndarray  # JAX's inside a model, and NumPy's for data and finished draws
    JaxArray: TypeAlias = jax.Array
    PRNGKey: TypeAlias = jax.Array
else:
    jax, jnp = _OnFirstUse("jax"), _OnFirstUse("jax.numpy")
    numpyro, dist, handlers = (_OnFirstUse(f"numpyro{part}") for part in ("", ".distributions", ".handlers"))
    linalg, optimize, special, stats = (_OnFirstUse(f"scipy.{n}") for n in ("linalg", "optimize", "special", "stats"))
    sparse, csgraph = _OnFirstUse("scipy.sparse"), _OnFirstUse("scipy.sparse.csgraph")
    Array = JaxArray = PRNGKey = np.ndarray
    Axes = Figure = object

Numeric: TypeAlias = Array | float


def jitted(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, applied on the first call. A model that runs eagerly then compiles this part whole, and once."""
    compiled = functools.cache(lambda: jax.jit(function))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return compiled()(*args, **kwargs)

    return call
