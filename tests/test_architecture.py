import ast
from pathlib import Path

import hinfgp_jax as hgp

PACKAGE = Path(hgp.__file__).parent
LAYERS = [
    "arithmetic compiling optional foreign validation timebase roots "
    "systems parameters peaks lti data",
    "kernels etfe",
    "process",
    "identification certificates multipliers",
    "control controllers goals",
    "io plots export frequencies",
    "cli",
]
LAYER = {name: index for index, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("hinfgp_jax."):
                assert LAYER[node.module.split(".")[1]] <= LAYER[own], f"{path}: {node.module}"


def test_every_public_name_loads_and_is_documented():
    docs = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs").glob("*.md"))
    for name in hgp.__all__:
        assert getattr(hgp, name).__doc__, name
        assert name in docs, name
