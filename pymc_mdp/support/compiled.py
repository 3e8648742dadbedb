"""Loops that numba compiles on first use and keeps on disk.

Loading numba takes about a second, so only large data use them. Each stands behind a function
that also has a plain NumPy route, and tests/core/test_kernels.py holds the two equal.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from numpy.typing import NDArray

from .threads import fork_safe_lock

Array = NDArray[Any]

_COMPILING = fork_safe_lock()


def compiled(arguments: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`arguments` are arrays, by kind and dimensions, as in "float2 code1 out:float2".

    One marked `packed:` or `out:` is in C's order, and only the latter may be written to. The
    others have any layout, so that a loop is compiled only once.
    """

    def decorate(loop: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def machine_code() -> Callable[..., Any]:
            import numba

            def type_of(word: str) -> Any:
                use, _, kind = word.rpartition(":")
                dtype = {"float": numba.float64, "code": numba.uintp}[kind[:-1]]
                return numba.types.Array(dtype, int(kind[-1]), "C" if use else "A", use != "out")

            signature = tuple(map(type_of, arguments.split()))
            try:
                return numba.njit(signature, cache=True, nogil=True)(loop)
            except (RuntimeError, OSError):  # no folder for the cache can be written to
                return numba.njit(signature, nogil=True)(loop)
            except Exception:  # a damaged cache raises whatever unpickling it does
                numba.njit(cache=True, nogil=True)(loop).recompile()  # which empties it
                return numba.njit(signature, cache=True, nogil=True)(loop)

        @wraps(loop)
        def call(*arrays: Any) -> Any:
            with _COMPILING:
                function = machine_code()
            return function(*arrays)

        return call

    return decorate
