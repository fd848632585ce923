import ast
from graphlib import TopologicalSorter
from pathlib import Path

from bayespar import _logdet


def test_no_module_imports_itself_by_way_of_others_even_inside_a_function():
    imports = {
        path.stem: {
            node.module or alias.name
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level == 1
            for alias in node.names
        }
        for path in Path(_logdet.__file__).parent.glob("*.py")
    }
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("values") < order.index("frontal") < order.index("sources")
