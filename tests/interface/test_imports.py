"""The library is written with what any user has. The import contracts forbid submodules, and these tests the rest."""

import ast
from pathlib import Path

import flowsheet
import library


def nodes_of(*folders):
    """Each node of the folders' syntax trees, with its file."""
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    return [(file.name, node) for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]


def defined_in(nodes):
    """The names of functions, and of the variables and attributes that are assigned."""
    stored = [node for _, node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    return (
        {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
        | {node.id for node in stored if isinstance(node, ast.Name)}
        | {node.attr for node in stored if isinstance(node, ast.Attribute)}
    )


LIBRARY = nodes_of(Path(library.__file__).parent)
LANGUAGE = nodes_of(*(Path(flowsheet.__file__).parent / level for level in ("expressions", "language")))


def test_the_library_imports_only_public_names():
    imports = [(file, node) for file, node in LIBRARY if isinstance(node, ast.ImportFrom)]
    taken = [(file, alias.name) for file, node in imports if node.module == "flowsheet" for alias in node.names]
    assert taken
    assert [(file, name) for file, name in taken if name not in flowsheet.__all__] == []


def test_the_library_never_holds_the_package_whose_attributes_lead_everywhere():
    whole = [(file, alias.name) for file, node in LIBRARY if isinstance(node, ast.Import) for alias in node.names]
    assert [(file, name) for file, name in whole if name.partition(".")[0] == "flowsheet"] == []


def test_the_library_uses_no_private_attributes_but_its_own():
    classes = [(file, node) for file, node in LANGUAGE if isinstance(node, ast.ClassDef)]
    ours, theirs = defined_in(LIBRARY), defined_in([(file, node) for file, kind in classes for node in ast.walk(kind)])

    def is_foreign(node):
        # Where both use a name, only `self` is sure to be the library's.
        return node.attr not in ours or (node.attr in theirs and ast.unparse(node.value) not in ("self", "super()"))

    attributes = [(file, node) for file, node in LIBRARY if isinstance(node, ast.Attribute)]
    private = [(file, node) for file, node in attributes if node.attr.startswith("_") and not node.attr.endswith("__")]
    assert [(file, ast.unparse(node)) for file, node in private if is_foreign(node)] == []
