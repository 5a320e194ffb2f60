import ast
import re
from pathlib import Path

import pytest

import panel_eiv
from panel_eiv.estimators.registry import ESTIMATORS

PACKAGE = Path(panel_eiv.__file__).parent
LAYERS = [
    *("cli", "workflow", "simulation", "etl", "estimators"),
    *("reporting", "covariance", "inference", "core"),
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("panel_eiv"):
            inside = node.module.split(".")[1:]
            yield from inside[:1] or [alias.name for alias in node.names]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_down_the_layers(layer):
    above = set(LAYERS[: LAYERS.index(layer)])
    files = sorted((PACKAGE / layer).rglob("*.py"))
    assert files
    assert [path.name for path in files if above & set(imported_layers(path))] == []


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_takes_what_it_shares_from_inference(name):
    folder = PACKAGE / "estimators"
    files = [*folder.glob(f"{name}.py"), *folder.glob(f"{name}/*.py")]
    text = "".join(path.read_text(encoding="utf-8") for path in files)
    assert text
    assert set(re.findall(r"panel_eiv\.estimators\.(\w+)", text)) & set(ESTIMATORS) <= {name}
