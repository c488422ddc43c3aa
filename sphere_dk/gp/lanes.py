"""Eight float64 numbers that Numba treats as one.

A compiler vectorises only long, plain loops, and a block's are short and branch on the kernel. Written on lanes they
become vector instructions on any processor.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.extending import lower_builtin, models, register_model, type_callable

# Untyped, since an intrinsic is called without its first argument.
intrinsic: Any = extending.intrinsic

_WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), _WIDTH)
# Added to a float64, this rounds it to a whole number and leaves that in its last bits.
_ROUNDER = 1.5 * 2**52
_TAYLOR = tuple(1 / math.factorial(degree) for degree in range(14))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _WIDTH)(None))


def _arithmetic(operation: Any, instruction: str) -> None:
    """Between lanes, or lanes and a float. A product and a sum may fuse, but nothing is reordered."""
    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)
    type_callable(operation)(lambda _: lambda a, b: _LANES if (a, b) in pairs else None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(
            *(_spread(builder, value) for value in values), flags=["contract"]
        )

    for pair in pairs:
        lower_builtin(operation, *pair)(lower)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def lanes(typing: Any, value: Any) -> Any:
    """A float in every lane."""
    return _LANES(types.float64), lambda context, builder, signature, values: _spread(builder, values[0])


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """The entries of a contiguous array from a flat index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _LANES(array, at), lower


@intrinsic
def entry(typing: Any, array: Any, at: Any) -> Any:
    """One entry, without the test for a negative index."""
    return types.float64(array, at), lambda *given: given[1].load(_address(*given))


@intrinsic
def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    """The inverse of :func:`load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, at, value), lower


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.sqrt.v{_WIDTH}f64"
        declared = builder.module.globals.get(name)
        return builder.call(
            declared or ir.Function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name), values
        )

    return _LANES(value), lower


@intrinsic
def at_most(typing: Any, value: Any, limit: Any) -> Any:
    """The lesser of each lane and a float."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limits = _spread(builder, values[1])
        return builder.select(builder.fcmp_ordered("<", limits, values[0]), limits, values[0])

    return _LANES(value, types.float64), lower


@intrinsic
def _times_power_of_two(typing: Any, value: Any, rounded: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits, exponent = (builder.bitcast(each, _INTEGERS) for each in values)
        return builder.bitcast(builder.add(bits, builder.shl(exponent, _INTEGERS([52] * _WIDTH))), _VECTOR)

    return _LANES(value, rounded), lower


@njit(forceinline=True)
def decay(r: Any) -> Any:
    """exp(−r), for r from 0 to 700: a power of two, times a polynomial in what is left."""
    rounded = _ROUNDER - r * (1 / math.log(2))
    x = (_ROUNDER - rounded) * math.log(2) - r
    square = x * x
    even = lanes(_TAYLOR[12])
    odd = lanes(_TAYLOR[13])
    for degree in range(10, -1, -2):
        even = even * square + _TAYLOR[degree]
        odd = odd * square + _TAYLOR[degree + 1]
    return _times_power_of_two(even + x * odd, rounded)
