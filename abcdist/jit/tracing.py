"""Parts of a compiled function, written as Python that runs once, while it compiles.

The outermost function is compiled by numba, and may use vectors like numbers. A `traced` function
is ordinary Python that leaves its arithmetic in the caller. Its own loops, lists and objects cost
nothing at run time, and it compiles many times faster than numba code. To branch or loop on a
value that is known only at run time, it uses `when`, `loop` and `each` of `abcdist.jit.memory`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

from llvmlite import ir

from abcdist.jit.memory import Block
from abcdist.jit.vector import BUILDER, Vector

Function = Callable[..., Any]

# Traced functions that numba has not been told of. That waits until something is compiled, so
# that a module of traced functions can be imported without numba.
UNREGISTERED: list[Function] = []
PROCEDURES: WeakSet[Function] = WeakSet()


def traced(function: Function) -> Function:
    """Make a Python function of vectors, blocks, scalars and tuples callable from numba code.

    Arguments go by position. An integer that numba knows to be constant arrives as an `int`.
    """

    @functools.wraps(function)
    def handle(*arguments: Any) -> Any:
        return function(*arguments)

    UNREGISTERED.append(handle)
    return handle


def traced_procedure(procedure: Function) -> Function:
    """As `traced`, for one that gives nothing, and so needs no trial to find a result's type."""
    PROCEDURES.add(handle := traced(procedure))
    return handle


def outlined(procedure: Function) -> Function:
    """Trace a long procedure once, and call it, in place of repeating it at every use.

    Its arguments are vectors, and blocks that do not overlap.
    """

    def handle(*arguments: Vector | Block) -> None:
        builder, name = BUILDER.get(), f"outlined.{procedure.__name__}"
        if name not in builder.module.globals:
            form = ir.FunctionType(ir.VoidType(), [argument.code.type for argument in arguments])
            function = ir.Function(builder.module, form, name)
            function.linkage = "internal"
            function.attributes.add("noinline")
            inner = []
            for argument, code in zip(arguments, function.args, strict=True):
                inner.append(type(argument)(code, argument.kind, argument.width))
                if isinstance(argument, Block):
                    code.add_attribute("noalias")
            with writing(ir.IRBuilder(function.append_basic_block())):
                procedure(*inner)
                BUILDER.get().ret_void()
        builder.call(builder.module.globals[name], [argument.code for argument in arguments])

    return handle


@contextmanager
def writing(builder: ir.IRBuilder) -> Iterator[None]:
    """Send the instructions of traced code to ``builder``."""
    outer = BUILDER.set(builder)
    try:
        yield
    finally:
        BUILDER.reset(outer)
