"""Data flows one way: io, a problem package, inference, the result, the report."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import bayesatten

PACKAGE = Path(bayesatten.__file__).parent
PROBLEMS = {"attenuation", "location", "surface", "regression"}
BASE = {"__version__", "_lazy", "errors", "limits"}
FOR_PROBLEMS = BASE | {"layered", "io", "inference", "result", "parallel", "datasets"}
MAY_IMPORT = {
    "inference": {"_lazy", "errors"},
    "io": BASE | {"layered", "result"},  # a result is exported as QuakeML
    "parallel": BASE,
    "result": BASE | {"io", "report"},  # the report only inside the methods that draw
    "report": BASE | {"layered", "result", "inference"},
    **dict.fromkeys(PROBLEMS, FOR_PROBLEMS),
}
WRITERS = {
    "print",
    "open",
    "write_text",
    "write_bytes",
    "to_csv",
    "to_netcdf",
    "savefig",
    "write_files",
    "mkdir",
}


def nodes(part):
    paths = [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]
    assert paths, f"there is no {part}"
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def parts_imported(path, node):
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        parent = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
        names = [".".join(filter(None, [*parent, node.module, alias.name])) for alias in node.names]
    else:
        return set()
    return {name.split(".")[1] for name in names if name.startswith("bayesatten.")}


@pytest.mark.parametrize("part", sorted(MAY_IMPORT))
def test_a_package_imports_only_what_lies_below_it(part):
    allowed = MAY_IMPORT[part] | {part}
    found = {(path.name, name) for path, node in nodes(part) for name in parts_imported(path, node)}
    assert found and not {(file, name) for file, name in found if name not in allowed}


@pytest.mark.parametrize("part", sorted(PROBLEMS | {"inference"}))
def test_a_problem_neither_prints_nor_writes(part):
    calls = [(path, node.func) for path, node in nodes(part) if isinstance(node, ast.Call)]
    named = [(path.name, getattr(call, "id", getattr(call, "attr", ""))) for path, call in calls]
    assert named and not [(file, name) for file, name in named if name in WRITERS]


def loaded_by(code):
    script = f"import sys, atexit; atexit.register(lambda: print(*sys.modules)); {code}"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(run.stdout.split())


def test_help_loads_no_scientific_library():
    loaded = loaded_by("from bayesatten.cli import main; main(['--help'])")
    assert "bayesatten.cli.demo" in loaded
    assert not loaded & {"pymc", "pytensor", "numpy", "pandas", "obspy", "matplotlib"}


def test_a_report_needs_no_model():
    modules = [f"bayesatten.report.{path.stem}" for path in PACKAGE.glob("report/[a-z]*.py")]
    loaded = loaded_by(f"import {', '.join(modules)}")
    assert "bayesatten.report.page" in loaded
    assert not loaded & {"pymc", "pytensor", "numba"}
