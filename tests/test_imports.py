"""The source uses only the public interfaces of its dependencies."""

import ast
from pathlib import Path

import pytest

import mlmix

# The standard library documents it, in spite of its name.
DOCUMENTED = {"os._exit"}


def is_private(dotted):
    return any(part.startswith("_") and not part.endswith("__") for part in dotted.split("."))


def private_names(source):
    """The private names of other packages that a module imports, or reaches as attributes of what it imports."""
    nodes, origins, used = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.Import):
            used |= {alias.name for alias in node.names}
            for alias in node.names:
                package = alias.name.partition(".")[0]
                origins[alias.asname or package] = alias.name if alias.asname else package
        elif isinstance(node, ast.ImportFrom) and not node.level:
            used |= {f"{node.module}.{alias.name}" for alias in node.names}
            origins |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if first in origins and rest.replace(".", "").isidentifier():
                used.add(f"{origins[first]}.{rest}")
    return {name for name in used - DOCUMENTED if name.partition(".")[0] != "mlmix" and is_private(name)}


def test_nothing_private_is_taken_from_a_dependency():
    paths = list(Path(mlmix.__file__).parent.rglob("*.py"))
    assert paths
    assert {path.name: names for path in paths if (names := private_names(path.read_text("utf-8")))} == {}


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("import joblib._dask", {"joblib._dask"}),
        ("def f():\n    from joblib._dask import Batch", {"joblib._dask.Batch"}),
        ("from joblib import _dask as backend", {"joblib._dask"}),
        ("import numpy as np\nnp._core", {"numpy._core"}),
        ("from joblib import Parallel\nParallel._print", {"joblib.Parallel._print"}),
        ("import numpy as np\nfrom mlmix._native import sweep\nnp.__version__, sweep.Chunk, self._own", set()),
    ],
)
def test_the_scan_finds_private_names(source, found):
    assert private_names(source) == found
