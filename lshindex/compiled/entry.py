"""Builds a kernel's entry point: the C function, in LLVM's code, through which Python calls it.

The entry point tries each of the kernel's signatures in turn. If every argument fits, it releases the GIL, calls the
kernel, and converts the result. If no signature fits, it calls a Python function that raises the error.

It uses only Python's stable ABI and the fields of an array that NumPy keeps fixed, so one object file serves all their
versions. The Python objects that it needs come in a tuple, `self`, which `loader.load` makes.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from lshindex.compiled import llvm, loader
from lshindex.compiled.llvm import I8, I32, I64, POINTER
from lshindex.compiled.types import ArgumentType, ArrayType, Signature, TupleType

_context = cpu_target.target_context

# From Python's and NumPy's C headers.
_METH_FASTCALL, _PY_EQ = 0x80, 2
_C_CONTIGUOUS, _WRITEABLE = 0x1, 0x400
_HEADER = object.__basicsize__
_TYPE = _HEADER - 8
_DATA, _DIMENSIONS, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(_HEADER, _HEADER + 7 * 8, 8)
"""The offsets of the fields of an array. Its alignment is not checked, since x86-64 and ARM64 load from any address."""


def numba_type(kind: ArgumentType) -> Any:
    """Convert a declared type. Every array is writable for numba, which would compile subkernels twice otherwise."""
    if isinstance(kind, ArrayType):
        return types.Array(numba.from_dtype(kind.item), kind.dimensions, "C")
    if isinstance(kind, TupleType):
        return types.BaseTuple.from_types([numba_type(field) for field in kind.fields], kind.kind)
    return types.none if kind is None else numba.from_dtype(kind)


def module(name: str, variants: Sequence[tuple[Signature, Any]]) -> ir.Module:
    """Return a module with the entry point, given each signature and what numba compiled for it.

    Its only public symbol is the `PyMethodDef` from which Python makes a function.
    """
    built = _context.create_module(name)
    function = ir.Function(built, ir.FunctionType(POINTER, [POINTER, POINTER, I64]), f"{name}.entry")
    entry = _Entry(function)
    for signature, compiled in variants:
        entry.try_variant(signature, compiled.fndesc)
    entry.refuse()
    definition = ir.Constant.literal_struct([entry.text(name), function, I32(_METH_FASTCALL), POINTER(None)])
    cgutils.global_constant(built, loader.METHOD, definition, linkage="external").linkage = ""
    return built


class _Entry:
    """Writes the body of an entry point, from top to bottom."""

    def __init__(self, function: ir.Function) -> None:
        self._self, self._arguments, self._count = function.args
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._misfit: Any = None
        """Where to go if an argument does not fit the signature that is being tried."""
        self._refusal, self._array_class, self._bool_class = (self._item(self._self, i) for i in range(3))
        self._classes: Iterator[Any] = (self._item(self._self, i) for i in itertools.count(3))
        """The rest of `self`, in the order of `classes_in`."""

    def try_variant(self, signature: Signature, compiled: Any) -> None:
        """Call one compiled variant and return its result, if the arguments fit it."""
        builder, convention = self._builder, _context.call_conv
        self._misfit = builder.append_basic_block()
        self._require(builder.icmp_signed("==", self._count, I64(len(signature))))
        values = [self._unbox(kind, self._field(self._arguments, 8 * i)) for i, kind in enumerate(signature)]
        declared = convention.get_function_type(compiled.restype, compiled.argtypes)
        callee = cgutils.get_or_insert_function(builder.module, declared, compiled.mangled_name)
        thread = self._call("PyEval_SaveThread", POINTER)
        status, result = convention.call_function(
            builder, callee, compiled.restype, compiled.argtypes, values, attrs=("noinline",)
        )
        self._call("PyEval_RestoreThread", ir.VoidType(), thread)
        with builder.if_then(status.is_error, likely=False):
            error = self._field(self._symbol("PyExc_SystemError"), 0)
            self._call("PyErr_SetString", ir.VoidType(), error, self.text(f"The kernel {compiled.qualname} failed."))
            builder.ret(POINTER(None))
        builder.ret(self._box(compiled.restype, result))
        builder.position_at_end(self._misfit)
        self._call("PyErr_Clear", ir.VoidType())

    def refuse(self) -> None:
        """Pass the arguments to the function that says what is wrong with them."""
        arguments = self._refusal, self._arguments, self._count, POINTER(None)
        self._builder.ret(self._call("PyObject_Vectorcall", POINTER, *arguments))

    def text(self, text: str) -> Any:
        return _context.insert_const_string(self._builder.module, text)

    def _unbox(self, kind: ArgumentType, value: Any) -> Any:
        """Check a Python object, and convert it to numba's form."""
        builder = self._builder
        if isinstance(kind, ArrayType):
            return self._unbox_array(kind, value)
        if isinstance(kind, TupleType):
            self._require(self._is_instance(value, next(self._classes)))
            self._require(builder.icmp_signed("==", self._call("PyTuple_Size", I64, value), I64(len(kind.fields))))
            fields = [self._unbox(field, self._item(value, i)) for i, field in enumerate(kind.fields)]
            return _context.make_tuple(builder, numba_type(kind), fields)
        if kind is None:
            self._require(builder.icmp_unsigned("==", value, self._symbol("_Py_NoneStruct")))
            return _context.get_dummy_value()
        if kind.kind == "b":
            is_python = self._is_instance(value, self._symbol("PyBool_Type"))
            self._require(builder.or_(is_python, self._is_instance(value, self._bool_class)))
            return builder.icmp_signed(">", self._call("PyObject_IsTrue", I32, value), I32(0))
        if kind.kind == "f":
            number = self._call("PyFloat_AsDouble", ir.DoubleType(), value)
        elif kind.kind == "i":
            number = self._call("PyLong_AsLongLong", I64, value)
        else:  # unlike those two, the function for unsigned numbers does not accept NumPy's
            integer = self._call("PyNumber_Index", POINTER, value)
            self._require(cgutils.is_not_null(builder, integer))
            number = self._call("PyLong_AsUnsignedLongLong", I64, integer)
            self._call("Py_DecRef", ir.VoidType(), integer)
        self._require(cgutils.is_null(builder, self._call("PyErr_Occurred", POINTER)))
        return number

    def _unbox_array(self, kind: ArrayType, value: Any) -> Any:
        builder, flags = self._builder, I32(_C_CONTIGUOUS | _WRITEABLE * kind.is_written)
        self._require(self._is_instance(value, self._array_class))
        self._require(builder.icmp_signed("==", self._field(value, _DIMENSIONS, I32), I32(kind.dimensions)))
        self._require(builder.icmp_signed("==", builder.and_(self._field(value, _FLAGS, I32), flags), flags))
        dtypes = self._field(value, _DTYPE), next(self._classes)
        is_equal = self._call("PyObject_RichCompareBool", I32, *dtypes, I32(_PY_EQ))
        self._require(builder.icmp_signed("==", is_equal, I32(1)))
        shape, strides = (
            [self._field(self._field(value, offset), 8 * i, I64) for i in range(kind.dimensions)]
            for offset in (_SHAPE, _STRIDES)
        )
        array = _context.make_array(numba_type(kind))(_context, builder)
        data = builder.bitcast(self._field(value, _DATA), array.data.type)
        _context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=kind.item.itemsize, meminfo=None
        )
        return array._getvalue()

    def _box(self, kind: Any, value: Any) -> Any:
        """Convert a result to a new Python object."""
        builder = self._builder
        if kind == types.none:
            self._call("Py_IncRef", ir.VoidType(), self._symbol("_Py_NoneStruct"))
            return self._symbol("_Py_NoneStruct")
        if isinstance(kind, types.Boolean):
            return self._call("PyBool_FromLong", POINTER, builder.zext(value, I64))
        if isinstance(kind, types.Float):
            return self._call("PyFloat_FromDouble", POINTER, _context.cast(builder, value, kind, types.float64))
        if isinstance(kind, types.Integer):
            maker = "PyLong_FromLongLong" if kind in types.signed_domain else "PyLong_FromUnsignedLongLong"
            return self._call(maker, POINTER, _context.cast(builder, value, kind, types.int64))
        result = self._call("PyTuple_New", POINTER, I64(len(kind)))
        for i, item_kind in enumerate(kind):
            self._return_if_null(result)
            item = self._box(item_kind, builder.extract_value(value, i))
            self._return_if_null(item)
            self._call("PyTuple_SetItem", I32, result, I64(i), item)
        return result

    def _return_if_null(self, made: Any) -> None:
        with self._builder.if_then(cgutils.is_null(self._builder, made), likely=False):  # there was no memory
            self._builder.ret(made)

    def _require(self, condition: Any) -> None:
        fits = self._builder.append_basic_block()
        self._builder.cbranch(condition, fits, self._misfit)
        self._builder.position_at_end(fits)

    def _is_instance(self, value: Any, kind: Any) -> Any:
        is_subtype = self._call("PyType_IsSubtype", I32, self._field(value, _TYPE), kind)
        return cgutils.is_not_null(self._builder, is_subtype)

    def _item(self, values: Any, position: int) -> Any:
        return self._call("PyTuple_GetItem", POINTER, values, I64(position))

    def _field(self, structure: Any, offset: int, kind: Any = POINTER) -> Any:
        return self._builder.load(self._builder.bitcast(self._builder.gep(structure, [I64(offset)]), kind.as_pointer()))

    def _symbol(self, name: str) -> Any:
        """Return the address of a variable of Python's C API."""
        return self._builder.module.globals.get(name) or ir.GlobalVariable(self._builder.module, I8, name)

    def _call(self, name: str, result: Any, *args: Any) -> Any:
        return llvm.call(self._builder, name, result, *args)
