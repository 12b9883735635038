"""Counts that say how the source reads. Give another checkout to count that one."""

import argparse
import ast
from pathlib import Path

from common import print_header, print_row


def is_private(name):
    # A named tuple's methods begin with an underscore only to leave all names to its fields.
    is_of_named_tuple = name in ("_asdict", "_fields", "_make", "_replace")
    return name.startswith("_") and not name.startswith("__") and not is_of_named_tuple


def foreign_private_uses(tree):
    """Of another module's private attributes: on any object but `self`, and not defined here."""
    nodes = list(ast.walk(tree))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    for node in nodes:
        if isinstance(getattr(node, "ctx", None), ast.Store):
            is_own = isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self"
            defined.add(node.attr if is_own else getattr(node, "id", None))
    return [
        node
        for node in nodes
        if isinstance(node, ast.Attribute)
        and is_private(node.attr)
        and node.attr not in defined
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]


def n_docstring_lines(tree):
    documented = ast.Module | ast.ClassDef | ast.FunctionDef
    texts = (ast.get_docstring(node) for node in ast.walk(tree) if isinstance(node, documented))
    return sum(bool(line.strip()) for text in texts if text for line in text.splitlines())


def counts(checkout):
    paths = [*(checkout / "jaxrel").rglob("*.py"), *(checkout / "kernels").rglob("*.py")]
    texts = [path.read_text(encoding="utf-8") for path in paths]
    trees = list(map(ast.parse, texts))
    nodes = [node for tree in trees for node in ast.walk(tree)]
    lines = [line.strip() for text in texts for line in text.splitlines()]
    n_documenting = sum(map(n_docstring_lines, trees))
    n_code = sum(bool(line) and not line.startswith("#") for line in lines) - n_documenting
    n_any = sum(isinstance(node, ast.Name) and node.id == "Any" for node in nodes)
    assignments = [node for node in nodes if isinstance(node, ast.Assign)]
    n_parallel = sum(
        isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
        for node in assignments
    )
    return {
        "Lines of code": f"{n_code:,}",
        "Uses of another module's private attribute": sum(
            len(foreign_private_uses(tree)) for tree in trees
        ),
        "`Any`, in 1000 lines": f"{1000 * n_any / n_code:.0f}",
        "`a, b = x, y`, of assignments": f"{n_parallel / len(assignments):.1%}",
        "Docstring lines for a line of code": f"{n_documenting / n_code:.2f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, nargs="?", default=Path(__file__).parent.parent)
    print_header("Measure", "Count")
    for row in counts(parser.parse_args().checkout).items():
        print_row(row)
