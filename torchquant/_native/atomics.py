"""Atomic operations on a row of int64s, for compiled code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _address(context: Any, builder: Any, kind: Any, row: Any, column: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, row).data, [column])


@intrinsic
def fetch_add(typing: Any, row: Any, column: Any, amount: Any) -> Any:
    """Add, and return the old value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _address(context, builder, row, *arguments[:2]), arguments[2], "seq_cst")

    return types.int64(row, types.intp, types.int64), emit


@intrinsic
def atomic_load(typing: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, row, *arguments), "seq_cst", 8)

    return types.int64(row, types.intp), emit


@intrinsic
def atomic_store(typing: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store_atomic(arguments[2], _address(context, builder, row, *arguments[:2]), "seq_cst", 8)

    return types.none(row, types.intp, types.int64), emit


@intrinsic
def pause(typing: Any) -> Any:
    """Tell an x86 processor that this thread is only waiting, so that it does not slow its core's other thread."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if builder.module.triple.startswith("x86_64"):
            builder.call(
                builder.module.declare_intrinsic("llvm.x86.sse2.pause", fnty=ir.FunctionType(ir.VoidType(), [])), []
            )

    return types.none(), emit
