"""The tools that kernels are built from. A **kernel** is a Python function that numba compiles to machine code.

To write a kernel, read `jit` for the decorators, `types` for the annotations that declare its arguments, and `machine`
for vector and pointer operations. `scratch` provides working space, since kernels cannot allocate. `logarithms`
replaces the C maths library, whose results differ between machines.

A kernel's machine code is an object file that needs nothing of numba. On a kernel's first call, `library` looks for
that file in the package, then in the cache, and otherwise has it compiled. `loader` then makes it callable. The file's
name holds a digest of the kernel's code, from `dependencies`, so stale code is never found. `build` makes the
package's files when a wheel is built, and `sources` tells whether the package has been edited since.

Only three modules import numba, and only to compile: `compiler`, `entry` and `llvm`.
"""
