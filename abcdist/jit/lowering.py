"""Vectors and blocks as numba types, and traced functions as functions that numba can call."""

from __future__ import annotations

import functools
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from abcdist.jit.memory import Block
from abcdist.jit.numba_internals import declare_typing
from abcdist.jit.tracing import PROCEDURES, UNREGISTERED, Function, writing
from abcdist.jit.vector import BUILDER, ELEMENTS, Vector, lift, llvm_type


class _LanesType(types.Type):
    def __init__(self, kind: str, width: int) -> None:
        self.kind, self.width = kind, width
        super().__init__(f"{type(self).__name__}({kind} x {width})")


class VectorType(_LanesType):
    pass


class BlockType(_LanesType):
    pass


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, llvm_type(vector.kind, vector.width))


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: BlockType) -> None:
        super().__init__(manager, block, ELEMENTS[block.kind].as_pointer())


def register_traced() -> None:
    """Tell numba of the traced functions that have been defined since the last call."""
    while UNREGISTERED:
        _register(UNREGISTERED.pop(), [(types.VarArg(types.Any),)], lambda arguments: True)


def _register(function: Function, patterns: list[Any], applies: Function) -> None:
    @functools.cache
    def result_type(arguments: tuple[types.Type, ...]) -> types.Type | None:
        """Found by tracing into a function that is thrown away."""
        if not applies(arguments):
            return None
        if function in PROCEDURES:
            return types.none
        trial = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "trial")
        with writing(ir.IRBuilder(trial.append_basic_block())):
            return _type_of(function(*(_wrap(form, None) for form in arguments)))

    def lower(context: Any, builder: ir.IRBuilder, form: Any, codes: Any) -> ir.Value:
        with writing(builder):
            result = function(*map(_wrap, form.args, codes))
            return _unwrap(result, context.get_value_type(form.return_type))

    declare_typing(function, result_type)
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def _wrap(form: Any, code: ir.Value | None) -> Any:
    """numba's value as a traced function sees it. Without ``code``, a placeholder of its type."""
    if isinstance(form, types.Literal):
        return form.literal_value
    if hasattr(form, "types"):  # a tuple, perhaps a named one
        items = [
            _wrap(item, code and BUILDER.get().extract_value(code, place))
            for place, item in enumerate(form.types)
        ]
        return form.instance_class(*items) if hasattr(form, "fields") else tuple(items)
    if isinstance(form, _LanesType):
        kind, width = form.kind, form.width
    else:
        kind, width = (form.dtype if isinstance(form, types.CPointer) else form).name, 0
    if kind not in ELEMENTS:
        raise TypeError(f"A traced function cannot take a {form}.")
    if isinstance(form, BlockType | types.CPointer):
        return Block(code or ELEMENTS[kind].as_pointer()(ir.Undefined), kind, width)
    return Vector(code or ir.Constant(llvm_type(kind, width), ir.Undefined), kind, width)


def _type_of(value: Any) -> types.Type:
    if value is None:
        return types.none
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type_of(item) for item in value], type(value))
    value = value if isinstance(value, Block) else lift(value)
    if value.width:
        return (BlockType if isinstance(value, Block) else VectorType)(value.kind, value.width)
    scalar = types.boolean if value.kind == "bool" else getattr(types, value.kind)
    return types.CPointer(scalar) if isinstance(value, Block) else scalar


def _unwrap(value: Any, form: ir.Type) -> ir.Value:
    """A traced function's result as the LLVM value, of type ``form``, that numba expects."""
    if value is None:
        return ir.Constant(form, None)
    if isinstance(value, tuple):
        packed = ir.Constant(form, ir.Undefined)
        for place, (item, part) in enumerate(zip(value, form.elements, strict=True)):
            packed = BUILDER.get().insert_value(packed, _unwrap(item, part), place)
        return packed
    return (value if isinstance(value, Block) else lift(value)).code


def _register_operators() -> None:
    def applies(arguments: tuple[types.Type, ...]) -> bool:
        return any(isinstance(argument, _LanesType) for argument in arguments)

    def indexed(arguments: tuple[types.Type, ...]) -> bool:
        return applies(arguments[:1])

    pairs: list[Any] = [(_LanesType, _LanesType)]
    for scalar in (types.Number, types.Boolean):
        pairs += [(_LanesType, scalar), (scalar, _LanesType)]
    arithmetic = ["add", "sub", "mul", "truediv", "and", "or", "xor", "lshift", "rshift"]
    comparisons = ["lt", "le", "gt", "ge", "eq", "ne"]
    for name in [*arithmetic, *(f"i{name}" for name in arithmetic), *comparisons]:
        function = getattr(operator, f"__{name}__")
        _register(function, pairs, applies)
    for function in (operator.neg, operator.invert, abs):
        _register(function, [(VectorType,)], applies)
    _register(operator.getitem, [(_LanesType, types.Any)], indexed)
    _register(operator.setitem, [(BlockType, types.Any, types.Any)], indexed)


_register_operators()
