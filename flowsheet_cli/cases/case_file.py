"""Execute a case file, and gather what it defines."""

import ast
import linecache
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from flowsheet import Block, Model, ModelError
from flowsheet.common.files import PathLike
from flowsheet.common.names import listing
from flowsheet_cli.cases.case import NAMES, Case
from flowsheet_cli.cases.fitted import FittedValues
from flowsheet_cli.cases.proofreading import check_kinds, check_spelling
from flowsheet_cli.common.catalog import title_of
from flowsheet_cli.common.mistakes import blaming

_HOOK = "__assigned__"


def read_case(path: Path, parameters: PathLike | None) -> Case:
    """See `load_case`."""
    linecache.checkcache(str(path))
    tree = ast.parse(path.read_bytes(), str(path))
    fitted = None if parameters is None else FittedValues(parameters)
    module = _execute(path, tree, fitted.reach_models if fitted else lambda _: None)
    lines = {name: line for name, line in _definitions(tree.body) if name in vars(module)}
    check_spelling(path, tree, vars(module), lines)
    given = {name: value for name in NAMES if (value := vars(module).get(name)) is not None}
    given = {name: value for name, value in given.items() if not isinstance(value, ModuleType)}
    check_kinds(path, given, lines)
    given |= _models(path, given, module, lines)
    if fitted:
        given = fitted.reach_parts(given)
    return Case(path.stem, title_of(tree) or path.stem, path, module, lines, **given)


def _execute(path: Path, tree: ast.Module, assigned: Callable[[dict[str, Any]], None]) -> ModuleType:
    """Run the file, and call `assigned` on its names after each assignment at its top level."""
    module = ModuleType(f"flowsheet_case_{re.sub(r'[^0-9A-Za-z]', '_', path.stem)}")
    module.__file__ = str(path)
    body: list[ast.stmt] = []
    for statement in tree.body:
        body.append(statement)
        imported = isinstance(statement, ast.ImportFrom) and statement.module != "__future__"
        if imported or isinstance(statement, ast.Assign | ast.AnnAssign):
            call = ast.Expr(ast.Call(ast.Name(_HOOK, ast.Load()), [], []))
            body.append(ast.fix_missing_locations(ast.copy_location(call, statement)))
    code = compile(ast.Module(body, []), str(path), "exec", dont_inherit=True)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that its neighbours can be imported but shadow nothing
    vars(module)[_HOOK] = lambda: assigned(vars(module))
    exec(code, vars(module))
    del vars(module)[_HOOK]
    # A worker may be on another machine, where neither the case nor its neighbours can be imported.
    for name, loaded in list(sys.modules.items()):
        file = getattr(loaded, "__dict__", {}).get("__file__")
        if loaded is module or (isinstance(file, str) and file == str(path.parent / f"{name}.py")):
            cloudpickle.register_pickle_by_value(loaded)
    return module


def _definitions(nodes: Iterable[ast.AST]) -> list[tuple[str, int]]:
    """The names that module-level statements set, with their lines."""
    found = []
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found.append((node.name, node.lineno))
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.append((node.id, node.lineno))
        else:
            found += _definitions(ast.iter_child_nodes(node))
    return found


def _models(path: Path, given: dict[str, Any], module: ModuleType, lines: dict[str, int]) -> dict[str, Model | None]:
    """The plant and the model, compiled. Each stands in for the other, and the file's one block for both."""

    def compiled(name: str, value: Any) -> Model:
        with blaming(path, lines.get(name)):
            return value if isinstance(value, Model) else (value() if isinstance(value, type) else value).compile()

    models = {name: compiled(name, given[name]) for name in ("plant", "model") if name in given}
    fallback = next(iter(models.values()), None)
    if fallback is None and (part := given.get("estimator") or given.get("controller")):
        fallback = part.model
    if fallback is None and "study" not in given:
        fallback = compiled(*_only_plant(path, module))
    return {name: models.get(name, fallback) for name in ("plant", "model")}


def _only_plant(path: Path, module: ModuleType) -> tuple[str, Any]:
    values = vars(module)
    classes = {
        name: value
        for name, value in values.items()
        if isinstance(value, type) and issubclass(value, Block) and value.__module__ == module.__name__
    }
    kinds = [{name: value for name, value in values.items() if isinstance(value, kind)} for kind in (Model, Block)]
    found: dict[str, Any] = next((named for named in kinds if named), classes)
    if len(found) == 1:
        return found.popitem()
    problem = f"has several that could be the plant: {listing(found)}" if found else "defines no plant"
    raise ModelError(f"{path.name} {problem}. Set `plant` to a block or a model. `flowsheet new` writes an example.")
