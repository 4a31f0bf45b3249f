import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "hpc_wxctl"
MANUAL = (ROOT / "docs" / "architecture.md").read_text("utf-8")
TABLE = MANUAL.partition("## Packages")[2].partition("\n## ")[0]
ORDER = re.findall(r"^\| `(\w+)` \|", TABLE, re.MULTILINE)
STRANGERS = {
    "case": {"parallel"},
    "solve": {"models"},
    "store": {"models", "farm"},
    "report": {"parallel", "models", "farm"},
    "api": {"farm"},
    "farm": {"solve", "controls"},
}


def imports(source):
    for node in ast.walk(ast.parse(source.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_manual_lists_every_package():
    assert sorted(ORDER) == sorted(file.parent.name for file in PACKAGE.glob("*/__init__.py"))


def test_no_module_lies_outside_a_package():
    assert sorted(file.name for file in PACKAGE.glob("*.py")) == ["__init__.py", "__main__.py"]


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_earlier_ones(package):
    barred = set(ORDER[ORDER.index(package) + 1 :]) | STRANGERS.get(package, set())
    breaches = [
        f"{source.name} imports {name}"
        for source in (PACKAGE / package).rglob("*.py")
        for name in imports(source)
        if name.startswith("hpc_wxctl.") and name.split(".")[1] in barred
    ]
    assert breaches == []


def test_the_command_line_starts_without_mpi(python):
    program = "import sys, hpc_wxctl.cli; print(*{'mpi4py', 'h5py', 'numpy'} & set(sys.modules))"
    assert python("-c", program).stdout.strip() == ""
