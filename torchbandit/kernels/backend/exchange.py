"""How compiled code reads a tensor: through DLPack's C interface, in a tenth of the time of `Tensor.numpy()`.

The layouts are those of version 1 of `dlpack.h`.
"""

import ctypes
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from torch import Tensor

_WORD, _INT, _ADDRESS = ir.IntType(64), ir.IntType(32), cgutils.voidptr_t
_FIELDS = {
    "data": _ADDRESS,
    "device_type": _INT,
    "device_id": _INT,
    "ndim": _INT,
    "dtype": _INT,
    "shape": _WORD.as_pointer(),
    "strides": _WORD.as_pointer(),
    "byte_offset": _WORD,
}
_READER = "torchbandit_dltensor_from_py_object"  # cached code finds it by name, since its address changes
_MIX = 0x9E3779B97F4A7C15 - 2**64


class _Table(ctypes.Structure):
    _fields_ = (
        ("major", ctypes.c_uint32),
        ("minor", ctypes.c_uint32),
        ("others", ctypes.c_void_p * 4),
        ("dltensor_from_py_object_no_sync", ctypes.c_void_p),
    )


def connect() -> bool:
    """False if this torch has no such interface."""
    if (capsule := getattr(Tensor, "__dlpack_c_exchange_api__", None)) is None:
        return False
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    table = _Table.from_address(prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, b"dlpack_exchange_api"))
    if table.major != 1 or not table.dltensor_from_py_object_no_sync:
        return False
    binding.add_symbol(_READER, table.dltensor_from_py_object_no_sync)
    return True


class Strided(types.Array):
    """A tensor as an array. If it has more axes than `ndim`, or one fewer, its leading ones count as one.

    Unless it is known to be `dense`, an axis of size 1 has no stride, and so it broadcasts.
    """

    def __init__(self, dtype: Any, ndim: int, dense: bool) -> None:
        super().__init__(dtype, ndim, "C" if dense else "A", name=f"Strided({dtype}, {ndim}, {dense})")


register_model(Strided)(models.ArrayModel)


@unbox(Strided)
def _unbox(kind: Strided, tensor: ir.Value, c: Any) -> NativeValue:
    context, builder = c.context, c.builder
    failed, fields = _read(builder, tensor)
    array = context.make_array(kind)(context, builder)
    with builder.if_then(builder.not_(failed)):
        lead = builder.sub(builder.sext(fields["ndim"], _WORD), _WORD(kind.ndim - 1))
        batch, step = (cgutils.alloca_once_value(builder, _WORD(1)) for _ in range(2))
        with cgutils.for_range(builder, lead) as axis:
            size = _item(builder, fields["shape"], axis.index)
            builder.store(builder.mul(builder.load(batch), size), batch)
            with builder.if_then(builder.icmp_signed(">", size, _WORD(1))):
                builder.store(_item(builder, fields["strides"], axis.index), step)
        axes = [builder.add(lead, _WORD(axis)) for axis in range(kind.ndim - 1)]
        shape = [builder.load(batch), *(_item(builder, fields["shape"], axis) for axis in axes)]
        itemsize, strides = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype))), []
        steps = [builder.load(step), *(_item(builder, fields["strides"], axis) for axis in axes)]
        for size, cells in zip(shape, steps, strict=True):
            strides.append(
                builder.select(builder.icmp_signed(">", size, _WORD(1)), builder.mul(cells, itemsize), _WORD(0))
            )
        data = builder.bitcast(builder.gep(fields["data"], [fields["byte_offset"]]), array.data.type)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
    return NativeValue(array._getvalue(), is_error=failed)


def _fingerprint(typing: Any, address: Any, plain: Any) -> Any:
    """A 64-bit hash of the devices, dtypes, shapes and strides in a tuple of tensors and None.

    It takes the `id` of the tuple and that of the class `Tensor`. It is 0 if anything else is in the tuple, or if a
    tensor cannot be read, as a sparse one cannot.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        python = context.get_python_api(builder)
        tensors, tensor_class = (builder.inttoptr(value, _ADDRESS) for value in values)
        state, readable = (cgutils.alloca_once_value(builder, _WORD(1)) for _ in range(2))

        def mix(value: ir.Value) -> None:
            product = builder.mul(builder.xor(builder.load(state), builder.zext(value, _WORD)), _WORD(_MIX))
            builder.store(builder.xor(product, builder.lshr(product, _WORD(29))), state)

        def mix_tensor(tensor: ir.Value) -> None:
            failed, fields = _read(builder, tensor)
            with builder.if_else(failed) as (unreadable, read):
                with unreadable:
                    python.err_clear()
                    builder.store(_WORD(0), readable)
                with read:
                    for name in ("device_type", "dtype", "ndim"):
                        mix(fields[name])
                    with cgutils.for_range(builder, builder.sext(fields["ndim"], _WORD)) as axis:
                        mix(_item(builder, fields["shape"], axis.index))
                        mix(_item(builder, fields["strides"], axis.index))

        prototype = ir.FunctionType(_ADDRESS, [_ADDRESS, _WORD])
        get = cgutils.get_or_insert_function(builder.module, prototype, "PyTuple_GetItem")
        with cgutils.for_range(builder, python.tuple_size(tensors)) as place:
            item = builder.call(get, [tensors, place.index])
            python.decref(kind := python.object_type(item))
            with builder.if_else(builder.icmp_unsigned("==", kind, tensor_class)) as (is_tensor, is_other):
                with is_tensor:
                    mix_tensor(item)
                with is_other:
                    mix(_WORD(-1))
                    is_none = builder.zext(builder.icmp_unsigned("==", item, python.borrow_none()), _WORD)
                    builder.store(builder.mul(builder.load(readable), is_none), readable)
        return builder.mul(builder.load(state), builder.load(readable))

    return types.int64(types.uintp, types.uintp), emit


fingerprint: Any = intrinsic(_fingerprint)


def _read(builder: ir.IRBuilder, tensor: ir.Value) -> tuple[ir.Value, dict[str, ir.Value]]:
    """Whether a Python error is set, and else the fields of the `DLTensor`."""
    record = cgutils.alloca_once(builder, ir.LiteralStructType(_FIELDS.values()), zfill=True)
    reader = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_INT, [_ADDRESS, record.type]), _READER)
    failed = builder.icmp_signed("!=", builder.call(reader, [tensor, record]), _INT(0))
    loaded = builder.load(record)
    return failed, {name: builder.extract_value(loaded, place) for place, name in enumerate(_FIELDS)}


def _item(builder: ir.IRBuilder, words: ir.Value, index: ir.Value) -> ir.Value:
    return builder.load(builder.gep(words, [index]))
