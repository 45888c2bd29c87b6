"""Compiled functions that advance many particles side by side, one per SIMD lane.

A value in such a function is an LLVM vector with one number per particle, so solvers read as
scalar code and do not depend on a compiler choosing to vectorise them. Lanes never exchange
values: a row's bits are the same in any lane, and at any width.

- `function` and `cache` load, store and call. `turns` lets threads do so side by side.
- `vector`, `memory`, `operations`, `elementary` and `randomness` are what `tracing` lets a function
  do.
- `compiler` and `lowering` compile. They import numba, and are themselves imported only when the
  cache lacks a function, so one that it has loads in milliseconds.
- `numba_internals` has every use of a name that numba does not document.
"""
