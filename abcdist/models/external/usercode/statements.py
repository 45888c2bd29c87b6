"""Which statements of a user's file set up other packages, found by reading it.

A module may be run again, as Python would import it in any new process. A script may not: it
starts the run, and may delete or plot anything. From a script we take only the statements that
plainly change a setting, such as ``mp.dps = 50`` or ``torch.set_default_dtype(torch.float64)``.
"""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

_SETTER = re.compile(r"set|enable|disable|use|update|config|simplefilter|filterwarnings")
# Seeding would make all processes repeat each other. The others talk to a person, or wait.
_NEVER_REPEATED = re.compile(r"(.*[._])?seed\w*|(.*\.)?(print|show|input|sleep)|atexit\..*")
_SECRET = re.compile(r"(?i)secret|token|passw|credential|_key|aws_")
_PROCESS_WIDE = ("os.environ", "warnings.", "sys.set")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)


def parsed(text: str) -> ast.Module:
    try:
        return ast.parse(text)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


def up_to_last_effect(tree: ast.Module) -> str:
    """A module's source, as far as its last statement that may change something outside it."""
    body = [_WithoutUnrepeatable().visit(node) for node in tree.body if not _is_main_guard(node)]
    read = names_read(tree)
    effects = [place for place, node in enumerate(body) if _has_effect(node, read)]
    return "\n".join(map(ast.unparse, body[: effects[-1] + 1])) if effects else ""


def registers_classes(text: str) -> bool:
    """Whether it tells a package of its own classes, which then would not know a pickled copy."""
    tree = parsed(text if "register" in text else "")
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    calls = [node.value for node in tree.body if isinstance(node, ast.Expr)]
    uses = [call for call in calls if {each.name for each in classes} & names_read(call)]
    uses += [decorator for each in classes for decorator in each.decorator_list]
    return any("register" in ast.unparse(use) for use in uses)


def settings_in(
    tree: ast.Module, lines: Collection[int], values: Mapping[str, Any], packages: Collection[str]
) -> str:
    """Source that repeats a script's settings of ``packages``.

    ``lines`` are those that are running now, if any, and ``values`` the script's variables.
    """
    imported, found = imports_by_name(tree), []
    functions = {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}
    for node in _executed(tree.body, lines, functions):
        if (target := _setting_changed(node)) is None or _SECRET.search(ast.unparse(node)):
            continue
        root, *rest = re.split(r"(?=[.(\[])", ast.unparse(target), maxsplit=1)
        path = imported[root][0] + "".join(rest) if root in imported else ""
        package = path.partition(".")[0]
        if path.startswith(_PROCESS_WIDE) or (package in packages and package not in ("os", "sys")):
            needs = [_definition(name, imported, values) for name in sorted(names_read(node))]
            if None not in needs:
                found += [*filter(None, needs), ast.unparse(node)]
    return "\n".join(found)


def imports_by_name(tree: ast.AST) -> dict[str, tuple[str, str]]:
    """For each imported name: its dotted path, and a statement that imports it alone."""
    found = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                path = alias.name if alias.asname else alias.name.partition(".")[0]
                found[alias.asname or path] = path, f"import {ast.unparse(alias)}"
        elif isinstance(node, ast.ImportFrom) and not node.level:
            for alias in node.names:
                statement = f"from {node.module} import {ast.unparse(alias)}"
                found[alias.asname or alias.name] = f"{node.module}.{alias.name}", statement
    return found


def names_read(tree: ast.AST) -> set[str]:
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Load)}


class _WithoutUnrepeatable(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.stmt:
        called = ast.unparse(node.value.func) if isinstance(node.value, ast.Call) else ""
        return ast.Pass() if _NEVER_REPEATED.fullmatch(called) else node


def _has_effect(node: ast.AST, read: set[str]) -> bool:
    """An import or a result that the module never reads is there for its effect."""
    if isinstance(node, _DEFINITIONS):
        return False
    if isinstance(node, ast.Import):
        return not read.issuperset(imports_by_name(node))
    if isinstance(node, ast.Expr):
        return isinstance(node.value, ast.Call)
    if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
        return True
    if isinstance(node, ast.Assign) and isinstance(node.value, ast.Call):
        unread = all(isinstance(name, ast.Name) and name.id not in read for name in node.targets)
        if unread or _is_setter(node.value):
            return True
    return any(_has_effect(child, read) for child in ast.iter_child_nodes(node))


def _is_main_guard(node: ast.stmt) -> bool:
    return isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"


def _is_setter(call: ast.Call) -> bool:
    called = ast.unparse(call.func)
    return bool(_SETTER.match(called.rpartition(".")[2])) and not _NEVER_REPEATED.fullmatch(called)


def _executed(
    body: Sequence[ast.stmt], lines: Collection[int], functions: Mapping[str, ast.FunctionDef]
) -> Iterator[ast.stmt]:
    """Statements that have certainly run: those that stand before a running line, under no
    condition but those that it is under itself."""
    for node in body:
        if isinstance(node, _DEFINITIONS):
            continue
        call = node.value if isinstance(node, ast.Expr | ast.Assign | ast.Return) else None
        called = ast.unparse(call.func) if isinstance(call, ast.Call) else ""
        if called in functions:
            others = {name: each for name, each in functions.items() if name != called}
            yield from _executed(functions[called].body, lines, others)
        if _spans([node], lines):
            for block in (getattr(node, field, []) for field in ("body", "orelse", "finalbody")):
                if _spans(block, lines):
                    yield from _executed(block, lines, functions)
            return
        yield node


def _spans(block: Sequence[ast.stmt], lines: Collection[int]) -> bool:
    return any(node.lineno <= line <= (node.end_lineno or 0) for node in block for line in lines)


def _setting_changed(node: ast.stmt) -> ast.expr | None:
    if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Attribute | ast.Subscript):
        return node.targets[0]
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) and _is_setter(node.value):
        return node.value.func
    return None


def _definition(
    name: str, imported: Mapping[str, tuple[str, str]], values: Mapping[str, Any]
) -> str | None:
    """A statement that gives this name its value elsewhere; None if there is no simple one."""
    if name in imported:
        return imported[name][1]
    if name not in values:
        return "" if hasattr(builtins, name) else None
    return f"{name} = {values[name]!r}" if type(values[name]) in (bool, int, float, str) else None
