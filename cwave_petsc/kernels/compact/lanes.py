"""SIMD vectors of 8 doubles, for loops that the compiler does not vectorise.

Such loops are recurrences along the contiguous axis, sums, and updates whose output is also an
input. LLVM maps the vector's lanes onto whatever registers the processor has.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes: TypeAlias = Any  # a SIMD vector, which exists only in compiled code
WIDTH = 8
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    )


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), empty, [0] * WIDTH)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _masked(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.masked.{name}")
    return builder.call(function, arguments)


def _first_lanes(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, _broadcast(builder, count))


def _load_all(builder: Any, addresses: list[Any], count: Any) -> list[Any]:
    slots = [cgutils.alloca_once(builder, _VECTOR) for _ in addresses]
    is_whole = builder.icmp_signed(">=", count, _INT64(WIDTH))
    with builder.if_else(is_whole, likely=True) as (whole, partial):
        with whole:
            for address, slot in zip(addresses, slots, strict=True):
                builder.store(builder.load(address, align=8), slot)
        with partial:
            mask = _first_lanes(builder, count)
            for address, slot in zip(addresses, slots, strict=True):
                arguments = [address, _INT32(8), mask, ir.Constant(_VECTOR, None)]
                builder.store(_masked(builder, "load.v8f64.p0", _VECTOR, arguments), slot)
    return [builder.load(slot) for slot in slots]


@intrinsic
def load(typer: Any, array: Any, index: Any, count: Any) -> Any:
    """array[index : index + 8], with zeros from lane `count` on, where memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        return _load_all(builder, [address], arguments[2])[0]

    return _LANES(array, types.int64, types.int64), emit


@intrinsic
def store(typer: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes of `value` from array[index] on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        is_whole = builder.icmp_signed(">=", arguments[2], _INT64(WIDTH))
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(arguments[3], address, align=8)
            with partial:
                masked = [arguments[3], address, _INT32(8), _first_lanes(builder, arguments[2])]
                _masked(builder, "store.v8f64.p0", ir.VoidType(), masked)

    return types.void(array, types.int64, types.int64, _LANES), emit


@intrinsic
def load_columns(typer: Any, array: Any, index: Any, stride: Any, rows: Any, count: Any) -> Any:
    """The 8 columns of the tile at array[index], of `rows` rows of `count` values, `stride` apart.

    Missing rows repeat the last one, and missing columns are zero.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, start, step, height, width = arguments
        last = builder.sub(height, _INT64(1))
        addresses = []
        for row in map(_INT64, range(WIDTH)):
            clamped = builder.select(builder.icmp_signed("<", row, last), row, last)
            offset = builder.add(start, builder.mul(clamped, step))
            addresses.append(_address(context, builder, array, data, offset))
        tile = _load_all(builder, addresses, width)
        for bit in (1, 2, 4):  # each round swaps one bit of the row with that bit of the lane
            low = [lane - bit + WIDTH if lane & bit else lane for lane in range(WIDTH)]
            high = [lane + WIDTH if lane & bit else lane + bit for lane in range(WIDTH)]
            tile = [
                _shuffle(builder, tile[row & ~bit], tile[row | bit], high if row & bit else low)
                for row in range(WIDTH)
            ]
        return context.make_tuple(builder, signature.return_type, tile)

    return types.UniTuple(_LANES, WIDTH)(array, *[types.int64] * 4), emit


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Start bringing array[index] into the second-level cache. The index may be out of range."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])

    return types.void(array, types.int64), emit


@intrinsic
def splat(typer: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(types.float64), lambda _, builder, __, values: _broadcast(builder, values[0])


@intrinsic
def splat_at(typer: Any, array: Any, index: Any) -> Any:
    """array.flat[index] in every lane, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _broadcast(builder, builder.load(builder.gep(data, [arguments[1]])))

    return _LANES(array, types.int64), emit


@intrinsic
def total(typer: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for bit in (4, 2, 1):
            swapped = _shuffle(builder, sums, sums, [lane ^ bit for lane in range(WIDTH)])
            sums = builder.fadd(sums, swapped)
        return builder.extract_element(sums, _INT32(0))

    return types.float64(value), emit


def _define(operation: Any, instruction: str) -> None:
    """Let `operation` take lanes on both sides, or a float on one."""

    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = [
                v if kind == _LANES else _broadcast(builder, v)
                for v, kind in zip(arguments, signature.args, strict=True)
            ]
            return getattr(builder, instruction)(*both, flags=("contract",))

        return _LANES(left, right), emit

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        fits = _LANES in (left, right) and {left, right} <= {_LANES, types.float64}
        return implementation if fits else None

    overload(operation, jit_options={"forceinline": True})(choose)


for _operation, _instruction in [
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
]:
    _define(_operation, _instruction)
