"""Eight numbers that Numba treats as one, so that a kernel is vectorized by construction.

LLVM does not vectorize an FFT's butterflies by itself: it cannot rule out that their many rows
overlap. So the innermost steps of a kernel are written as `inlined` functions. Such a function
runs once, while the kernel is compiled, and each operation on a `Vector` leaves one instruction
behind. That also compiles several times faster than the same arithmetic in Numba's Python.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

WIDTH = 8
DOUBLE, SINGLE, INT32, INT64 = ir.DoubleType(), ir.FloatType(), ir.IntType(32), ir.IntType(64)


class Vector:
    """One number or several in a register. A single number stands for itself in every lane.

    Products and sums are rounded one by one, as written; `times_plus` rounds once.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        several = isinstance(value.type, ir.VectorType)
        self.kind = value.type.element if several else value.type
        self.count = value.type.count if several else 0

    def emit(self, instruction: str, *arguments: object) -> Vector:
        """The result of a method of llvmlite's `IRBuilder` on this value."""
        return Vector(self.builder, getattr(self.builder, instruction)(self.value, *arguments))

    def like(self, other: Vector | float) -> Vector:
        """`other` in as many lanes as this vector has."""
        if not isinstance(other, Vector):
            other = Vector(self.builder, self.kind(other))
        return other if other.count or not self.count else other.spread(self.count)

    def spread(self, count: int = WIDTH) -> Vector:
        """A single number in every lane."""
        empty = ir.VectorType(self.kind, 1)(ir.Undefined)
        one = self.builder.insert_element(empty, self.value, INT32(0))
        return Vector(self.builder, one).pick([0] * count)

    def pick(self, lanes: Iterable[int], second: Vector | None = None) -> Vector:
        """These lanes, with those of `second` numbered after this vector's."""
        order = list(lanes)
        mask = ir.VectorType(INT32, len(order))(order)
        return self.emit("shuffle_vector", (second or self).value, mask)

    def to(self, instruction: str, kind: ir.Type) -> Vector:
        """Each lane converted by an instruction such as "fpext" or "bitcast"."""
        return self.emit(instruction, ir.VectorType(kind, self.count) if self.count else kind)

    def call(self, name: str, *others: Vector | float) -> Vector:
        """One of LLVM's functions of floating-point lanes, such as "sqrt"."""
        values = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(self.value.type, [self.value.type] * len(values))
        name = f"llvm.{name}.v{self.count}{self.kind.intrinsic_name}"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Vector(self.builder, self.builder.call(function, values))

    def times_plus(self, factor: Vector | float, term: Vector | float) -> Vector:
        """`self * factor + term`, in one step where the processor can."""
        return self.call("fmuladd", factor, term)

    def where(self, yes: Vector, no: Vector) -> Vector:
        """For whole numbers: `yes` in the lanes that are not zero, and else `no`."""
        chosen = self.builder.icmp_unsigned("!=", self.value, self.like(0).value)
        return Vector(self.builder, self.builder.select(chosen, yes.value, no.value))

    def _with(self, instruction: str, other: Vector | float) -> Vector:
        prefix = "" if isinstance(self.kind, ir.IntType) else "f"
        return self.emit(prefix + instruction, self.like(other).value)

    def __add__(self, other: Vector | float) -> Vector:
        return self._with("add", other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self._with("sub", other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self._with("mul", other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._with("div", other)

    def __and__(self, other: Vector | int) -> Vector:
        return self._with("and_", other)

    def __xor__(self, other: Vector | int) -> Vector:
        return self._with("xor", other)

    def __rshift__(self, other: int) -> Vector:
        return self._with("ashr", other)

    def __neg__(self) -> Vector:
        return self.emit("fneg")


Index = Vector | int


class Memory:
    """An array inside an `inlined` function. No index is checked, or counted from the end.

    With one index too few, `memory[i, j]` is the `WIDTH` adjacent numbers from `[i, j, 0]` on.
    """

    def __init__(
        self, context: BaseContext, builder: ir.IRBuilder, kind: types.Array, value: ir.Value
    ) -> None:
        self._context, self._builder, self._kind = context, builder, kind
        self._array = context.make_array(kind)(context, builder, value)
        self.shape = [Vector(builder, n) for n in cgutils.unpack_tuple(builder, self._array.shape)]
        strides = cgutils.unpack_tuple(builder, self._array.strides)
        self.strides = [Vector(builder, step) for step in strides]

    def _pointer(self, index: tuple[Index, ...], count: int) -> ir.Value:
        places = [i.value if isinstance(i, Vector) else INT64(i) for i in index]
        pointer = cgutils.get_item_pointer(
            self._context, self._builder, self._kind, self._array, places
        )
        kind = self._context.get_data_type(self._kind.dtype)
        kind = ir.VectorType(kind, count) if count else kind
        return self._builder.bitcast(pointer, kind.as_pointer())

    def _whole(self, index: Index | tuple[Index, ...]) -> tuple[tuple[Index, ...], int]:
        index = index if isinstance(index, tuple) else (index,)
        return (index, 0) if len(index) == self._kind.ndim else ((*index, 0), WIDTH)

    def load(self, index: tuple[Index, ...], count: int) -> Vector:
        """`count` numbers that are adjacent in memory."""
        return Vector(self._builder, self._builder.load(self._pointer(index, count), align=8))

    def store(self, index: tuple[Index, ...], vector: Vector) -> None:
        pointer = self._builder.bitcast(self._pointer(index, 0), vector.value.type.as_pointer())
        self._builder.store(vector.value, pointer, align=8)

    def prefetch(self, *index: Index) -> None:
        """Ask for a place to be brought into the cache. It may lie outside the array."""
        pointer = self._builder.bitcast(self._pointer(index, 0), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(
            self._builder.module, signature, "llvm.prefetch.p0"
        )
        self._builder.call(function, [pointer, INT32(0), INT32(2), INT32(1)])

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Vector:
        return self.load(*self._whole(index))

    def __setitem__(self, index: Index | tuple[Index, ...], vector: Vector) -> None:
        self.store(self._whole(index)[0], vector)


class Variable:
    """A vector that changes from one turn of a `loop` to the next."""

    def __init__(self, first: Vector) -> None:
        self._builder = first.builder
        self._place = cgutils.alloca_once_value(first.builder, first.value)

    def get(self) -> Vector:
        return Vector(self._builder, self._builder.load(self._place))

    def set(self, vector: Vector) -> None:
        self._builder.store(vector.value, self._place)


@contextmanager
def loop(count: Vector) -> Iterator[Vector]:
    """`with loop(n) as i` is the kernel's `for i in range(n)`. Python's own loops are unrolled."""
    builder = count.builder
    with cgutils.for_range(builder, count.value) as turn:
        yield Vector(builder, turn.index)


@contextmanager
def when(left: Vector, comparison: str, right: Index) -> Iterator[None]:
    """`with when(i, "<", n)` is the kernel's `if i < n`, for whole numbers."""
    builder = left.builder
    with builder.if_then(builder.icmp_signed(comparison, left.value, left.like(right).value)):
        yield


def inlined(body: Callable[..., None]) -> Callable[..., None]:
    """Let kernels call `body`, which gets a `Memory` for an array and a `Vector` for a number."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> None:
        body(
            *(
                Memory(context, builder, kind, value)
                if isinstance(kind, types.Array)
                else Vector(builder, value)
                for kind, value in zip(signature.args, values, strict=True)
            )
        )

    def typed(_: object, *kinds: types.Type) -> object:
        return types.none(*map(types.unliteral, kinds)), emit

    # Numba reads the number of arguments from the signature, after one for its typing context.
    names = "context", *inspect.signature(body).parameters
    parameters = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in names]
    vars(typed)["__signature__"] = inspect.Signature(parameters)
    typed.__name__ = body.__name__
    return extending.intrinsic(typed)


def kernel(
    arguments: str, lazy: bool = False
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile a function for these types alone, or load it from the cache.

    That happens on import, so that a caller learns in time if Numba cannot build such kernels.
    A `lazy` one, which not every caller needs, waits for its first call.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        @functools.cache
        def build() -> Callable[..., None]:
            return njit(f"void({arguments})", cache=True, nogil=True)(function)

        return (lambda *values: build()(*values)) if lazy else build()

    return decorate
