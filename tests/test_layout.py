"""The package's modules import each other in one direction only."""

import ast
import graphlib

from tests.helpers import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("vmfjax/**/*.py")
}


def imports_of(path):
    """The modules that a file imports anywhere, also inside functions and for type checkers."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            whole = (f"{node.module}.{alias.name}" for alias in node.names)
            names.update(name if name in MODULES else node.module for name in whole)
    return names & MODULES.keys()


def test_no_import_cycle():
    graph = {name: imports_of(path) for name, path in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises for a cycle.
    assert order.index("vmfjax._em.em") < order.index("vmfjax._mixture.fit") < order.index("vmfjax")
