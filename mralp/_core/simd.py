"""Explicit vectors for Numba, and the one place where C callbacks are compiled.

A vector is one or more of the host's registers, of LANES doubles each. So code written with these
runs anywhere and needs no compiler flags. The build compiles the callbacks for the usual
processors (precompile.py); on any other, or after an edit, they are compiled when first used.
"""

import hashlib
import operator
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, reduce
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import ir
from numba import cfunc, njit, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, models, overload, register_model

from mralp._core.processors import PROCESSORS

POINTER = types.CPointer(types.float64)
INDEX = types.intp


def _host_features() -> set[str]:
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return {each[1:] for each in features.split(",") if each.startswith("+")}


def _host_lanes() -> int:
    """MRALP_VECTOR_LANES forces a width, which LLVM then makes of the registers that there are."""
    if forced := os.environ.get("MRALP_VECTOR_LANES"):
        if forced not in ("2", "4", "8"):
            raise ValueError(f"MRALP_VECTOR_LANES must be 2, 4 or 8; got {forced!r}.")
        return int(forced)
    features = _host_features()
    if "avx512f" in features:
        return 8
    return 4 if "avx" in features else 2


LANES = _host_lanes()
_REGISTER, _INT32 = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
_TYPE = f"v{LANES}f64"
_MASKED_LOAD, _MASKED_STORE = f"llvm.masked.load.{_TYPE}.p0", f"llvm.masked.store.{_TYPE}.p0"
_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@contextmanager
def jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT cannot apply here: Cython needs machine code to call."""
    with global_compiler_lock:
        config.reload_config()
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


def helper(function: Callable[..., Any], **options: Any) -> Any:
    with jit_enabled():
        return njit(**_OPTIONS, **options)(function)


def inline(function: Callable[..., Any]) -> Any:
    return helper(function, forceinline=True, fastmath={"contract"})


@cache
def _sources_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


class Prebuilt(NamedTuple):
    address: int


@cache
def _prebuilt_addresses() -> dict[str, int]:
    """None if this host cannot run the code of its vector width, or if the build has no code."""
    processor = PROCESSORS.get(platform.machine().lower(), {}).get(LANES)
    if processor is None or not processor.features <= _host_features():
        return {}
    try:
        return vars(import_module("mralp._core.prebuilt"))
    except ImportError:
        return {}


def compile_callback(function: Callable[..., None], *arguments: Any, **options: Any) -> Any:
    """`function` as a C callback with an `address`: from the build, or else compiled now.

    It is then cached on disk, unless that is unwritable or damaged.
    """
    # Numba files its cache under this name, and itself looks only at the function's own source.
    module = function.__module__.rpartition(".")[2]
    function.__qualname__ = f"{module}{function.__name__}_{LANES}_{_sources_digest()}"
    if address := _prebuilt_addresses().get(function.__qualname__):
        return Prebuilt(address)
    signature = types.void(*arguments)
    options = {"error_model": "numpy"} | options
    with jit_enabled():
        try:
            return cfunc(signature, **{"cache": True} | options)(function)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            return cfunc(signature, **options)(function)


class Vector(types.Type):
    """Numba's type for `parts` registers of doubles."""

    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Vector{parts}x{LANES}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        # LLVM would keep a single vector of three registers in scalars between loop iterations.
        super().__init__(manager, vector, ir.ArrayType(_REGISTER, vector.parts))


def _repeat(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _INT32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT32, LANES)(None))


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def advance(_: Any, pointer: Any, offset: Any) -> Any:
    """pointer + offset, in doubles."""
    return POINTER(POINTER, INDEX), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """The bits of a float64 as an int64, or the reverse."""
    result = types.int64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(value), emit


def _lanewise(operation: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of `operation(builder, *groups)`.

    A number, or a single register, is repeated to fill the vector.
    """
    vector = Vector(max(kind.parts for kind in kinds if isinstance(kind, Vector)))

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        operands = [
            cgutils.unpack_tuple(builder, x) * (vector.parts // kind.parts)
            if isinstance(kind, Vector)
            else [_repeat(builder, x)] * vector.parts
            for kind, x in zip(kinds, args, strict=True)
        ]
        parts = [operation(builder, *groups) for groups in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, parts)

    return vector(*(kind if isinstance(kind, Vector) else types.float64 for kind in kinds)), emit


@intrinsic
def side_by_side(_: Any, first: Any, second: Any) -> Any:
    """One vector with the registers of both."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        parts = [part for x in args for part in cgutils.unpack_tuple(builder, x)]
        return cgutils.pack_array(builder, parts)

    return Vector(first.parts + second.parts)(first, second), emit


@intrinsic
def multiply_add(_: Any, vector: Any, factor: Any, addend: Any) -> Any:
    """vector * factor + addend."""

    def operation(builder: Any, *groups: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_TYPE}", _REGISTER, list(groups))

    return _lanewise(operation, vector, factor, addend)


@intrinsic
def square_root(_: Any, vector: Any) -> Any:
    return _lanewise(
        lambda builder, x: _call(builder, f"llvm.sqrt.{_TYPE}", _REGISTER, [x]), vector
    )


@intrinsic
def where_less(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """yes if left < right, else no."""

    def operation(builder: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), yes, no)

    return _lanewise(operation, left, right, yes, no)


@intrinsic
def low_bits_as_exponent(_: Any, vector: Any) -> Any:
    """2^(e - 1023), where e is the whole number in each lane's lowest twelve bits."""
    integers = ir.VectorType(ir.IntType(64), LANES)

    def operation(builder: Any, x: Any) -> Any:
        return builder.bitcast(
            builder.shl(builder.bitcast(x, integers), integers([52] * LANES)), _REGISTER
        )

    return _lanewise(operation, vector)


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, args[0])
        lanes = (builder.extract_element(part, _INT32(i)) for part in parts for i in range(LANES))
        return reduce(builder.fadd, lanes)

    return types.float64(vector), emit


def _define(symbol: Any, instruction: str) -> None:
    def operation(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=("contract",))

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(operation, left, right)

    @overload(symbol, jit_options={"forceinline": True}, strict=False)
    def _(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def vector_access(width: int, masked: bool) -> tuple[Any, Any, Any]:
    """Return `constant(value)`, `load(pointer, count)` and `store(pointer, count, vector)`.

    When `masked`, `count` must reach into the last register, and memory beyond it is not
    touched. Otherwise all `width` lanes are, whatever `count` is.
    """
    vector = Vector(width // LANES)

    def places(builder: Any, pointer: Any, count: Any) -> Iterator[tuple[Any, Any]]:
        """The address of each register, and its mask if it needs one."""
        for first in range(0, width, LANES):
            mask = None
            if masked and first + LANES == width:
                lanes = ir.VectorType(count.type, LANES)(list(range(first, width)))
                mask = builder.icmp_signed("<", lanes, _repeat(builder, count))
            yield (
                builder.bitcast(builder.gep(pointer, [_INT32(first)]), _REGISTER.as_pointer()),
                mask,
            )

    @intrinsic
    def constant(_: Any, value: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return cgutils.pack_array(builder, [_repeat(builder, args[0])] * vector.parts)

        return vector(types.float64), emit

    @intrinsic
    def load(_: Any, pointer: Any, count: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
            parts = [
                builder.load(address, align=8)
                if mask is None
                else _call(
                    builder, _MASKED_LOAD, _REGISTER, [address, _INT32(8), mask, _REGISTER(None)]
                )
                for address, mask in places(builder, *args)
            ]
            return cgutils.pack_array(builder, parts)

        return vector(POINTER, INDEX), emit

    @intrinsic
    def store(_: Any, pointer: Any, count: Any, value: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, args: Any) -> None:
            parts = cgutils.unpack_tuple(builder, args[2])
            for part, (address, mask) in zip(parts, places(builder, *args[:2]), strict=True):
                if mask is None:
                    builder.store(part, address, align=8)
                else:
                    _call(builder, _MASKED_STORE, ir.VoidType(), [part, address, _INT32(8), mask])

        return types.void(POINTER, INDEX, vector), emit

    return constant, load, store
