"""What an installed sitktopo shows to Python and to editors."""

import ast
import subprocess
import sys
from pathlib import Path

import jedi
import pytest
from click.testing import CliRunner

import sitktopo as topo
from sitktopo import kernels
from sitktopo.cli import main

PACKAGE = Path(topo.__file__).parent
FILTERS = [name for name in topo.__all__ if hasattr(getattr(topo, name), "Execute")]
# From the bottom up.
LAYERS = [
    {"kernels", "errors", "version"},
    {"core"},
    {"report"},
    {"jacobian"},
    {"correction"},
    {"inversion", "registration"},
    {"simulation"},
    {"toolkits"},
    {"io"},
    {"blocks"},
    {"filters"},
    {"plots"},
    {"tasks"},
    {"batch"},
    {"template"},
    {"cli"},
    {"slicer", "torch", "__init__", "__main__"},
]


def accessors(name):
    return [each for each in dir(getattr(topo, name)) if each[0].isupper()]


def test_importing_loads_nothing_optional(tmp_path):
    loaded = subprocess.check_output([sys.executable, "-c", "import sitktopo, sys; print(*sys.modules)"], cwd=tmp_path)
    assert b"sitktopo" in loaded.split()
    assert not {b"itk", b"matplotlib", b"distributed", b"slicer", b"h5py", b"torch", b"zarr", b"dask"} & set(
        loaded.split()
    )


def test_version_shows_what_a_report_of_a_fault_needs():
    text = CliRunner().invoke(main, ["--version"]).stdout
    for part in (f"sitktopo {topo.__version__}", "SimpleITK 2.", "numpy 2.", "threads ", f"path {kernels.VECTOR_PATH}"):
        assert part in text


@pytest.mark.parametrize("name", FILTERS)
def test_an_editor_completes_every_setter(name):
    script = jedi.Script(
        f"import sitktopo as topo\ntopo.{name}().",
        project=jedi.Project(PACKAGE.parent),
        environment=jedi.InterpreterEnvironment(),
    )
    assert set(accessors(name)) <= {each.name for each in script.complete()} and len(accessors(name)) > 10


def test_a_type_checker_knows_every_setter_and_finds_mistakes(tmp_path):
    lines = ["import sitktopo as topo", *(f"topo.{name}().{each}" for name in FILTERS for each in accessors(name))]
    chain = "topo.SpringDemonsRegistrationFilter().SetMinimumJacobian(0.1).HistogramMatchingOn()"
    lines += [f"{chain}.SetNumberOfLevels(2)", f"{chain}.SetNumberOfLevel(2)", f"{chain}.SetNumberOfLevels('2')"]
    (tmp_path / "script.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    # An editable install is found through the working folder, and a wheel through its marker.
    folder = PACKAGE.parent if (PACKAGE.parent / "setup.py").exists() else tmp_path
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    wrong = [int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line]
    assert wrong == [len(lines) - 1, len(lines)], output


def test_imports_point_down_only():
    def height(name):
        return next(number for number, layer in enumerate(LAYERS) if name in layer)

    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = height(path.relative_to(PACKAGE).with_suffix("").parts[0])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    top, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    is_toolkit = top in ("SimpleITK", "itk", "nibabel", "vtk", "slicer")
                    if (top == "sitktopo" and rest and height(rest[0]) > own) or (
                        is_toolkit and own < height("toolkits")
                    ):
                        upward.append((path.name, top, *rest))
    assert upward == []
