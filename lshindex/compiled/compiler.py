"""Compiles a kernel to object files, with numba and LLVM.

numba turns Python into LLVM's code, which takes most of the time and is the same for every CPU. LLVM then optimises and
assembles that code once for each level of CPU.

Left to itself, numba would also optimise and assemble every function that a kernel calls, though only the copy inside
the kernel ever runs. `_Unassembled` leaves that out. It relies on numba's internals, as `entry` does.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding as binding
import numba
from numba.core import codegen, compiler
from numba.core.compiler_lock import global_compiler_lock as lock
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

from lshindex.compiled import entry, llvm, loader
from lshindex.compiled.types import signatures
from lshindex.errors import UnsupportedSystemError

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise UnsupportedSystemError(
        "lshindex has to compile code, but numba's compiler is turned off. Unset NUMBA_DISABLE_JIT, or set it to 0."
    )

# Without numba's runtime a kernel cannot allocate, and pays for no reference counts: callers pass the space.
# There is no fastmath, because stored registers must be the same on every machine.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}

_context = cpu_target.target_context


class _Unassembled(codegen.JITCodeLibrary):
    """LLVM's code for a function and all that it calls, which numba does not turn into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def compile_kernel(function: Callable[..., Any], callees: Iterable[Any], levels: Iterable[str]) -> dict[str, bytes]:
    """Return a kernel's object file for each level of CPU. `callees` are the marked functions that it may call."""
    with lock:
        for callee in callees:
            _teach(callee)
        library = _Unassembled(_context.codegen(), function.__qualname__)
        variants = [(each, _compile(function, False, *map(entry.numba_type, each))) for each in signatures(function)]
        for _, compiled in variants:
            library.add_linking_library(compiled.library)
        library.add_ir_module(entry.module(function.__name__, variants))
        library.finalize()
        return {level: _assemble(library._final_module.clone(), level) for level in levels}


@functools.cache
def _compile(function: Callable[..., Any], is_inlined: bool, *kinds: Any) -> Any:
    flags: Any = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {"nopython": True, "forceinline": is_inlined, **_OPTIONS})
    flags.no_compile = True
    library = _Unassembled(_context.codegen(), function.__qualname__)
    return compiler.compile_extra(cpu_target.typing_context, _context, function, kinds, None, flags, {}, library)


@functools.cache
def _teach(callee: Any) -> None:
    """Tell numba how to find the type of a call to a marked function, and how to build its code."""
    is_primitive = callee.role == "primitive"
    function = functools.partial(callee, llvm) if is_primitive else inspect.unwrap(callee)
    compiled = functools.partial(_compile, function, callee.role == "inlined")

    @functools.wraps(function)
    def signature(*kinds: Any) -> Any:
        if not is_primitive:
            return compiled(*kinds).signature
        defined = function(*kinds)
        return defined and defined[0]

    @lower_builtin(callee, numba.types.VarArg(numba.types.Any))
    def build(context: Any, builder: Any, called: Any, arguments: Any) -> Any:
        if is_primitive:
            return function(*called.args)[1](context, builder, called, arguments)
        result = compiled(*called.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, called, arguments)

    type_callable(callee)(lambda _: signature)


def _assemble(module: Any, level: str) -> bytes:
    """Optimise LLVM's code for a level of CPU, as numba would, and return its object file."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != loader.METHOD and not value.name.startswith("llvm."):
            value.linkage = "internal"  # so that it is removed if nothing calls it
    # llvmlite's loader may put code and data far apart, so it needs the options that are meant for a JIT.
    addressing = {"reloc": "pic", "codemodel": "small"} if loader.LINKS_ITSELF else {"jit": True}
    machine = binding.Target.from_triple(module.triple).create_target_machine(cpu=level, opt=3, **addressing)
    for speed in 0, 3:
        tuning = binding.create_pipeline_tuning_options(speed)
        tuning.loop_vectorization, tuning.slp_vectorization = speed > 0, False
        builder = binding.create_pass_builder(machine, tuning)
        passes = builder.getModulePassManager()
        if speed == 0:  # after inlining, these put loops in the form that the vectoriser recognises
            passes.add_loop_rotate_pass()
            passes.add_instruction_combine_pass()
            passes.add_jump_threading_pass()
        passes.run(module, builder)
    # Kernels avoid branches on purpose, where they cannot be predicted. For x86-64, LLVM would turn conditional moves
    # back into branches, which slows a top-10 query by up to a sixth. The option is global, so it is restored.
    try:
        binding.set_option("", "-x86-cmov-converter=false")
        return bytes(machine.emit_object(module))
    finally:
        binding.set_option("", "-x86-cmov-converter=true")
