"""SIMD vectors for numba: many floats as one value, which a kernel keeps in registers.

A `Vector` has the operators + − * /, lane by lane, and a number beside one is broadcast. An array
from `as_vectors` has vectors for its elements, so `a[i] += 2 * b[j]` works on whole rows. A
vector's length is part of its type: each length compiles its own code, with no loop along it.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils, datamodel, typeconv
from numba.extending import intrinsic

_FEATURES = numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten()
WIDTH = 16 if "+avx512f" in _FEATURES else 8  # floats in a register of AVX-512 or AVX2
TILE = 32  # rows in one `matvec`: few enough that all that they need stays in the first cache
_INT = ir.IntType(32)

# "contract" lets a product and a sum become one instruction.
jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"contract"})
inlined = jit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Vector(types.Type):
    """The type of `size` floats, a multiple of `WIDTH`."""

    def __init__(self, dtype: Any, size: int) -> None:
        self.dtype, self.size = dtype, size
        super().__init__(f"Vector({dtype}, {size})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return typeconv.Conversion.safe if isinstance(other, types.Number) else None


@extending.register_model(Vector)
class _Registers(extending.models.PrimitiveModel):
    """A vector is a struct of registers: LLVM would take one of 48 floats apart, lane by lane."""

    def __init__(self, manager: Any, kind: Vector) -> None:
        register = ir.VectorType(manager[kind.dtype].get_value_type(), WIDTH)
        super().__init__(manager, kind, _struct([register] * (kind.size // WIDTH)))


_struct = partial(ir.LiteralStructType, packed=True)  # so that no alignment is assumed


class VectorArray(np.ndarray):
    """An array whose elements a kernel sees as vectors."""


def as_vectors(array: np.ndarray) -> np.ndarray:
    """View a contiguous array (..., size) as an array (...) of vectors."""
    return array.view([("vector", array.dtype, array.shape[-1:])], VectorArray)[..., 0]


@extending.typeof_impl.register(VectorArray)
def _type_of(array: Any, context: Any) -> Any:
    dtype, shape = array.dtype[0].subdtype
    return types.Array(Vector(numba.from_dtype(dtype), *shape), array.ndim, "C")


def _pack(builder: Any, registers: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, registers, _struct([r.type for r in registers]))


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, WIDTH)(lanes))


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, WIDTH)(None), number, _INT(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.declare_intrinsic(name, fnty=kind), arguments, **options)


@extending.lower_cast(types.Number, Vector)
def _broadcast(context: Any, builder: Any, given: Any, kind: Vector, value: Any) -> Any:
    register = _splat(builder, context.cast(builder, value, given, kind.dtype))
    return _pack(builder, [register] * (kind.size // WIDTH))


def _elementwise(instruction: Callable[..., Any]) -> Any:
    """Return numba's code generator for an instruction that takes each register alone."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (cgutils.unpack_tuple(builder, value) for value in values)
        return _pack(builder, [*map(partial(instruction, builder), *operands)])

    return codegen


def _binary_signature(a: Any, b: Any) -> Any:
    kind = a if isinstance(a, Vector) else b
    return kind(kind, kind) if isinstance(kind, Vector) else None


for _name, _opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _codegen = _elementwise(getattr(ir.IRBuilder, _opcode))
    for _symbol in getattr(operator, _name), getattr(operator, f"i{_name}"):
        extending.type_callable(_symbol)(lambda context: _binary_signature)
        extending.lower_builtin(_symbol, Vector, Vector)(_codegen)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    name = f"llvm.sqrt.v{WIDTH}f{x.dtype.bitwidth}"
    return x(x), _elementwise(lambda builder, a: _call(builder, name, a.type, a))


@intrinsic
def where_less(_: Any, x: Any, limit: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where x < limit, and `no` in the others."""
    return x(x, x, x, x), _elementwise(
        lambda builder, a, b, *choices: builder.select(builder.fcmp_ordered("<", a, b), *choices)
    )


def _products(builder: Any, a: Any, b: Any) -> Any:
    """Return one register whose lanes add up to ⟨a, b⟩."""
    return reduce(
        builder.fadd,
        map(builder.fmul, cgutils.unpack_tuple(builder, a), cgutils.unpack_tuple(builder, b)),
    )


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f{a.dtype.bitwidth}"
        zero = context.get_constant(a.dtype, -0.0)
        return _call(
            builder, name, zero.type, zero, _products(builder, *values), fastmath=["reassoc"]
        )

    return a.dtype(a, b), codegen


def _on_array(emit: Callable[..., Any]) -> Any:
    """Return the code generator that calls `emit(builder, the array's fields, the rest)`."""
    return lambda context, builder, signature, values: emit(
        builder, context.make_array(signature.args[0])(context, builder, values[0]), *values[1:]
    )


@intrinsic
def matvec(_: Any, rows: Any, x: Any) -> Any:
    """Return the dot products of x with the first `TILE` rows, whatever the array's length."""

    def emit(builder: Any, array: Any, vector: Any) -> Any:
        def butterfly(first: int, count: int) -> Any:
            """Add lanes in pairs, until lane n holds a share of row `first` + n mod `count`."""
            if count == 1:
                row = builder.load(builder.gep(array.data, [_INT(first)]))
                return _products(builder, row, vector)
            step = count // 2
            a, b = butterfly(first, step), butterfly(first + step, step)
            lanes = [n + WIDTH * bool(n & step) for n in range(WIDTH)]
            partners = [n ^ step for n in lanes]
            return builder.fadd(_shuffle(builder, a, b, lanes), _shuffle(builder, a, b, partners))

        return _pack(builder, [butterfly(first, WIDTH) for first in range(0, TILE, WIDTH)])

    return Vector(x.dtype, TILE)(rows, x), _on_array(emit)


@intrinsic
def load(_: Any, numbers: Any, like: Any) -> Any:
    """Return a 1-D array as a vector of the length of `like`, with zeros after its end."""

    def emit(builder: Any, array: Any, vector: Any) -> Any:
        kind, registers = vector.type.elements[0], []
        end = _splat(builder, builder.trunc(array.nitems, _INT))
        for first in range(0, like.size, WIDTH):
            mask = builder.icmp_signed("<", end.type([*range(first, first + WIDTH)]), end)
            address = builder.bitcast(builder.gep(array.data, [_INT(first)]), kind.as_pointer())
            name = f"llvm.masked.load.v{WIDTH}f{like.dtype.bitwidth}.p0"
            registers.append(_call(builder, name, kind, address, _INT(4), mask, kind(None)))
        return _pack(builder, registers)

    return like(numbers, like), _on_array(emit)


@intrinsic
def store(_: Any, numbers: Any, x: Any) -> Any:
    """Fill a 1-D array with the first lanes of a vector."""

    def emit(builder: Any, array: Any, vector: Any) -> None:
        source = cgutils.alloca_once_value(builder, vector)
        cgutils.raw_memcpy(builder, array.data, source, array.nitems, array.itemsize)

    return types.none(numbers, x), _on_array(emit)


@intrinsic
def prefetch(_: Any, numbers: Any, like: Any) -> Any:
    """Ask for what `load` will soon read. An array that lies out of bounds is safe."""

    def emit(builder: Any, array: Any, vector: Any) -> None:
        for first in range(0, like.size, 16):  # a line of the cache at a time
            address = builder.gep(array.data, [_INT(first)])
            options = map(_INT, (0, 3, 1))  # to read, into the first cache, as data
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *options)

    return types.none(numbers, like), _on_array(emit)


@intrinsic
def borrow(_: Any, fields: Any) -> Any:
    """Return a tuple with its arrays disowned, so that no time goes on counting references."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,) = values
        for n, kind in enumerate(fields):
            if isinstance(kind, types.Array):  # whose first field is the owner of its memory
                value = builder.insert_value(value, cgutils.voidptr_t(None), [n, 0])
        return value

    return fields(fields), codegen


def splitter(size: int) -> Any:
    """Make a function that views vectors (n,) as (n, pieces): of `size` lanes, or numbers for 1."""

    @intrinsic
    def pieces(_: Any, rows: Any) -> Any:
        row = rows.dtype
        pointer = types.CPointer(Vector(row.dtype, size) if size > 1 else row.dtype)

        def emit(builder: Any, array: Any) -> Any:
            data = builder.bitcast(array.data, datamodel.default_manager[pointer].get_value_type())
            return cgutils.pack_struct(builder, [data, _INT(row.size // size)])

        return types.Tuple([pointer, types.int32])(rows), _on_array(emit)

    @inlined
    def split(rows: np.ndarray) -> Any:
        data, count = pieces(rows)
        return numba.carray(data, (len(rows), count))

    return split
