"""Imports run down the floors, and nothing is public by accident."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import sylvar as sv

PACKAGE = Path(sv.__file__).parent
FLOORS = [
    *("__main__", "_cli", "_job", "_report", "simulate", "trees", "estimate", "_raster", "_models", "_io"),
    *("_result", "_grid", "_kernels", "_display", "_progress", "_limits", "_arguments", "_errors"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(path, for_types=True):
    """The modules of sylvar that a file imports, also inside functions, and if asked for annotations alone."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    if not for_types:
        tree.body = [n for n in tree.body if getattr(getattr(n, "test", None), "id", "") != "TYPE_CHECKING"]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            for alias in node.names:
                if (name := f"{node.module}.{alias.name}") in MODULES:
                    yield name
                elif node.module in MODULES and alias.name != "__version__":
                    yield node.module


def floor(module):
    return -1 if module == "sylvar" else FLOORS.index(module.split(".")[1])


def test_imports_run_down_the_floors():
    upward = [
        (name, other)
        for name, path in MODULES.items()
        for other in imports(path)
        if floor(other) < floor(name)
    ]
    assert upward == []


def test_no_modules_import_each_other():
    graph = {name: set(imports(path, for_types=False)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_only_three_modules_are_public():
    public = {name for name in MODULES if "._" not in name}
    assert public == {"sylvar", "sylvar.estimate", "sylvar.simulate", "sylvar.trees"}


def test_every_public_name_loads_and_has_a_docstring():
    for module in (sv, sv.estimate, sv.simulate, sv.trees):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_importing_loads_no_heavy_library():
    code = "import sys, sylvar, sylvar._cli; print({'numpy', 'pandas', 'numba', 'dask'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
    )
