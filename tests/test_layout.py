"""Imports run one way: a module imports only from its own layer or an earlier one."""

import ast
from pathlib import Path

import torchjet

LAYERS = "checks peak_memory tensors groups sparse junction linalg tree geometry network scores synthetic measures"
LAYERS += " estimate tangent jets cloud graph edges nodes points search"
LAYERS += " pipeline files plotting comparison learn demo selftest cli __init__ __main__"


def test_imports_run_one_way():
    root, order = Path(torchjet.__file__).parent, LAYERS.split()
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert order.index(node.module.split(".")[0]) < order.index(parts[0]), f"{path} imports {node.module}"
