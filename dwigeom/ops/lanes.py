"""Many floats as one value in numba, so that a kernel decides what stays in registers.

`WIDTH` of them are one register of AVX-512 or AVX2, or two of NEON. LLVM spreads a longer value
over several, and its operations are then independent, so they hide each other's delay.
Arrays are addressed by flat index, and nothing is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 16 if "+avx512f" in _FEATURES else 8
LINE = 16  # the floats in a line of the cache
_FLAGS = ("contract",)  # lets a product and a sum become one instruction


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = WIDTH) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), a.type.count), [*picks])
    return builder.shuffle_vector(a, b, indices)


def _lanes(context: Any, builder: Any, value: Any, given: Any, kind: Lanes) -> Any:
    """Repeat a number in every lane, unless it is lanes already."""
    if given == kind:
        return value
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(context.get_value_type(kind)(None), number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * kind.count)


def _call(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    pointer = context.get_value_type(kind).as_pointer()
    return builder.bitcast(builder.gep(data, [values[1]]), pointer)


def loader(count: int) -> Any:
    """Make a function of an array and an index that loads `count` lanes, or a number for 1."""

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        kind = Lanes(array.dtype, count) if count > 1 else array.dtype

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, kind), align=4)

        return kind(array, types.intp), build

    return load


load, item = loader(WIDTH), loader(1)


@intrinsic
def load_until(_: Any, array: Any, index: Any, end: Any) -> Any:
    """Load as if the array held zeros from `end` on, without touching that memory."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, Lanes(array.dtype))
        whole = Lanes(types.int32)
        left = _lanes(context, builder, builder.sub(values[2], values[1]), types.intp, whole)
        mask = builder.icmp_signed("<", ir.Constant(left.type, [*range(WIDTH)]), left)
        zeros = context.get_value_type(Lanes(array.dtype))(None)
        name = f"llvm.masked.load.v{WIDTH}f{array.dtype.bitwidth}.p0"
        return _call(builder, name, zeros.type, [address, ir.IntType(32)(4), mask, zeros])

    return Lanes(array.dtype)(array, types.intp, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for memory that will be read soon. Any index is safe."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        reading, level_one, data = map(ir.IntType(32), (0, 3, 1))
        address = _address(context, builder, signature, values, array.dtype)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, reading, level_one, data])

    return types.none(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = value if isinstance(value, Lanes) else Lanes(array.dtype)
        lanes = _lanes(context, builder, values[2], value, kind)
        builder.store(lanes, _address(context, builder, signature, values, kind), align=4)

    return types.none(array, types.intp, value), build


@intrinsic
def repeat(_: Any, like: Any, number: Any) -> Any:
    """Return `number` in every lane, like those lanes or of that array's dtype."""
    kind = like if isinstance(like, Lanes) else Lanes(like.dtype)
    return kind(like, number), lambda context, builder, _, values: _lanes(
        context, builder, values[1], number, kind
    )


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.sqrt.v{x.count}f{x.dtype.bitwidth}", values[0].type, values)

    return x(x), build


@intrinsic
def total(_: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (v,) = values
        for step in (8, 4, 2, 1)[WIDTH < 16 :]:
            v = builder.fadd(v, _shuffle(builder, v, v, (n ^ step for n in range(WIDTH))))
        return builder.extract_element(v, ir.IntType(32)(0))

    return x.dtype(x), build


@intrinsic
def below(_: Any, x: Any, limit: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where x < limit, and `no` in the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (
            _lanes(context, builder, *pair, x) for pair in zip(values, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return x(x, limit, yes, no), build


def _binary(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, Lanes) else b

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return instruction(builder, *(_lanes(context, builder, *pair, kind) for pair in pairs))

        return kind(a, b), build

    return apply


def _fold(first: list[int], apart: int) -> Any:
    """Add the lanes `first` of a and b, laid end to end, to those that lie `apart` after them."""
    return _binary(
        lambda builder, a, b: builder.fadd(
            *(_shuffle(builder, a, b, (n + shift for n in first)) for shift in (0, apart))
        )
    )


# Each halves the lanes of a and of b, and packs them together. Two rounds of `fold`, and then
# `fold_fours` until WIDTH values are packed, leave each value's total in one lane. The first stays
# within fours of lanes, which is the quick kind of shuffle.
_FOURS = range(0, WIDTH, 4)
fold = _fold([four + n for four in _FOURS for n in (0, 2, WIDTH, WIDTH + 2)], 1)
fold_fours = _fold([2 * four + n for four in _FOURS for n in range(4)], 4)


def _define(symbol: Any, name: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, name)(a, b, flags=_FLAGS))

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: apply(a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
