import ast
from collections import defaultdict
from pathlib import Path

import hinfgp_jax as hgp


def test_every_public_name_loads_and_is_documented():
    docs = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs").glob("*.md"))
    for name in hgp.__all__:
        assert getattr(hgp, name).__doc__, name
        assert name in docs, name


PACKAGE = Path(hgp.__file__).parent
NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def folder_of(parts):
    return parts[0].removesuffix(".py")


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLES


def trespasses(sources):
    """Uses of an underscored name in a folder that does not define it, or on another's object."""
    trees = {path: ast.parse(text) for path, text in sources.items()}
    owners = defaultdict(set)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners[node.name].add(folder_of(path.parts))
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                owners[getattr(node, "id", getattr(node, "attr", ""))].add(folder_of(path.parts))
    for path, tree in trees.items():
        folder = folder_of(path.parts)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hinfgp_jax."):
                if folder_of(node.module.split(".")[1:]) != folder:
                    yield from (f"{path}: {x.name}" for x in node.names if is_private(x.name))
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                # Other folders override a kernel's methods, but call them through its interface.
                allowed = {"kernels"} & owners[node.attr] or owners[node.attr] or {folder}
                if ast.unparse(node.value) not in ("self", "cls") and folder not in allowed:
                    yield f"{path}: {node.attr}"


def test_no_folder_reaches_into_anothers_underscored_names():
    sources = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}
    assert not list(trespasses(sources))


def test_trespasses_are_found():
    sources = {
        Path("a/x.py"): "class A:\n def _f(self): ...\ndef _g(a): a._f()",
        Path("b/y.py"): "from hinfgp_jax.a.x import _g\ndef h(a): a._f()",
    }
    assert list(trespasses(sources)) == ["b/y.py: _g", "b/y.py: _f"]
