"""What a Python function is made of: its text where that can be found, and else its bytecode."""

import __future__

import ast
import base64
import linecache
import marshal
import warnings
from contextlib import suppress
from importlib.util import MAGIC_NUMBER
from types import CodeType, FunctionType

from hpccg.core.bytecode import nested

#: Goes into the text of a model that has a function with no source.
FROM_BYTECODE = f"""def _from_bytecode(text, defaults, keywords, cells):
    import base64, importlib.util, marshal, types

    if importlib.util.MAGIC_NUMBER != {MAGIC_NUMBER!r}:
        raise RuntimeError("this model had no source text, and needs the Python that stored it")
    code, closure = marshal.loads(base64.b64decode(text)), tuple(map(types.CellType, cells))
    function = types.FunctionType(code, globals(), None, defaults, closure)
    function.__kwdefaults__ = keywords
    return function"""

# Later versions of marshal's format depend on reference counts, so equal code gives other bytes.
_PLAIN_MARSHAL = 2


def _placeless(code: CodeType) -> CodeType:
    constants = tuple(_placeless(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_consts=constants, co_filename="<python>", co_firstlineno=1)


def bytecode(code: CodeType) -> str:
    """Return code as text that does not depend on where it was defined."""
    return base64.b64encode(marshal.dumps(_placeless(code), _PLAIN_MARSHAL)).decode()


def definition(function: FunctionType) -> ast.FunctionDef | None:
    """Return a function's def, bare of decorators and annotations, if its text is at hand.

    A file may have been edited since it was imported, so the text must compile to this very code.
    """
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        tree = ast.parse(text)
        for statement in tree.body:
            for node in ast.walk(statement):
                # A notebook compiles each statement by itself, which can give other bytecode.
                units = ast.Module([statement], []), tree
                if _starts(node, code) and any(_holds(unit, code) for unit in units):
                    assert isinstance(node, ast.FunctionDef)
                    return _bare(node)
    return None


def _starts(node: ast.AST, code: CodeType) -> bool:
    if not (isinstance(node, ast.FunctionDef) and node.name == code.co_name):
        return False
    return (node.decorator_list[0] if node.decorator_list else node).lineno == code.co_firstlineno


def _holds(unit: ast.Module, code: CodeType) -> bool:
    flags = code.co_flags & __future__.annotations.compiler_flag
    compiled = compile(unit, code.co_filename, "exec", flags, dont_inherit=True)
    return any(inner == code for inner in nested(compiled))


def _bare(node: ast.FunctionDef) -> ast.FunctionDef:
    node.decorator_list, node.returns = [], None
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return node
