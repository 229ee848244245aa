"""A vector of four float64 numbers as a Numba type.

``+ - * /`` act lane by lane, each rounded as the scalar operation is, and ``vector[lane]`` reads one lane.
These are LLVM's generic vectors: one register with AVX, two with SSE2 or NEON.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4

Lanes: TypeAlias = Any
Pointer: TypeAlias = Any
"""The address of aligned vectors, or of scalars. ``pointer[i]`` is not checked against any bound."""

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def instruction(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Define a compiled function whose LLVM code is ``emit(builder, *arguments)``."""

    def name(*_: Any) -> Any:
        raise TypeError("Only compiled code can call this function.")

    _define(name, result, arguments, emit)
    return name


def _define(name: Any, result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        given = tuple(types.unliteral(kind) for kind in (a, b, c) if kind is not None)
        return result(*arguments) if given == arguments else None

    type_callable(name)(lambda context: typer)
    lower_builtin(name, *arguments)(lambda context, builder, signature, values: emit(builder, *values))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return emit


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Emit a vector of the entries ``order`` of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _splat(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return shuffle(builder, vector, vector, [0] * WIDTH)


def _any_below(builder: Any, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


for _names, _emit in {
    (operator.add, operator.iadd): ir.IRBuilder.fadd,
    (operator.sub, operator.isub): ir.IRBuilder.fsub,
    (operator.mul, operator.imul): ir.IRBuilder.fmul,
    (operator.truediv,): ir.IRBuilder.fdiv,
}.items():
    for _name in _names:
        _define(_name, LANES, (LANES, LANES), _emit)
_define(operator.getitem, types.float64, (LANES, types.intp), ir.IRBuilder.extract_element)

splat = instruction(LANES, (types.float64,), _splat)
with_lane = instruction(LANES, (LANES, types.float64, types.intp), ir.IRBuilder.insert_element)
sqrt = instruction(LANES, (LANES,), _llvm("sqrt"))
any_below = instruction(types.boolean, (LANES, LANES), _any_below)

plus_product = instruction(LANES, (LANES,) * 3, lambda b, c, x, y: _llvm("fmuladd")(b, x, y, c))
"""``c + x * y``, in one rounding where the processor can."""

minus_product = instruction(LANES, (LANES,) * 3, lambda b, c, x, y: _llvm("fmuladd")(b, b.fneg(x), y, c))
"""``c - x * y``, likewise."""

minimum = instruction(LANES, (LANES,) * 2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
"""The lesser of ``x`` and ``y``, and ``y`` if either is NaN."""

maximum = instruction(LANES, (LANES,) * 2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
"""The greater of ``x`` and ``y``, and ``y`` if either is NaN."""

load = instruction(
    LANES,
    (types.CPointer(types.float64), types.intp),
    lambda b, start, at: b.load(b.bitcast(b.gep(start, [at]), VECTOR.as_pointer()), align=8),
)
"""The four scalars from ``start[at]`` on, aligned or not."""

as_scalars = instruction(
    types.CPointer(types.float64),
    (types.CPointer(LANES),),
    lambda b, start: b.bitcast(start, ir.DoubleType().as_pointer()),
)
"""The same memory, with lane ``l`` of vector ``i`` at ``WIDTH * i + l``."""


def _as_vectors(builder: Any, start: Any) -> Any:
    address = builder.ptrtoint(start, cgutils.intp_t)
    rounded = builder.and_(builder.add(address, address.type(8 * WIDTH - 1)), address.type(-8 * WIDTH))
    return builder.inttoptr(rounded, VECTOR.as_pointer())


as_vectors = instruction(types.CPointer(LANES), (types.CPointer(types.float64),), _as_vectors)
"""Scratch memory as vectors. Aligning it skips up to three scalars."""


# Numba's annotations would make callers pass the typing context, which Numba itself supplies.
_for_any_type: Callable[[Any], Any] = intrinsic


@_for_any_type
def address(_: Any, array: Any) -> Any:
    """Point at the first entry of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), emit


@_for_any_type
def advance(_: Any, pointer: Any, count: Any) -> Any:
    """Point ``count`` entries further on."""
    signature = pointer(pointer, types.intp)
    return signature, lambda context, builder, _, values: builder.gep(values[0], values[1:])
