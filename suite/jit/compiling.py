"""The decorators that compile a function with Numba. A compiled function is a *kernel*."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba

from gcnbench.jit import linking
from gcnbench.jit.machine_code import KernelCache
from gcnbench.jit.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# No GIL, and no reference counts, for which threads would contend. Sums may be reordered and fused: the rounding
# allowance holds for any order.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "forceinline": False,  # or a function would take it from its caller
}
_INNER = _OPTIONS | {"pipeline_class": linking.InnerCompiler, "no_cpython_wrapper": True}


class Compiled:
    """A function that kernels can call. It is compiled once for all of them, and stays plain Python for Python."""

    def __init__(self, function: Callable[..., Any], inline: bool = False) -> None:
        update_wrapper(self, function)
        self.function = function
        self._inline = inline

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @cached_property
    def _inner(self) -> Any:
        return numba.njit(**_INNER | {"forceinline": self._inline})(self.function)

    @cached_property
    def _numba_type_(self) -> linking.Callee:
        return linking.Callee(self._inner)


class Kernel(Compiled):
    """One that runs compiled for Python too, and is cached."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module = function.__module__
        self._cache = KernelCache(f"{module}.{function.__name__}", source_digest(module))

    def __call__(self, *arguments: Any) -> Any:
        stand_in = rehearsing.get()
        return self.entry(*arguments) if stand_in is None else stand_in(self, arguments)

    @cached_property
    def entry(self) -> Any:
        dispatcher = numba.njit(**_OPTIONS)(self.function)
        dispatcher._cache = self._cache
        return dispatcher


# What is called in place of each kernel, while `readiness` finds out which ones a verifier needs.
rehearsing: ContextVar[Callable[[Kernel, tuple[Any, ...]], Any] | None] = ContextVar("rehearsing", default=None)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it."""
    return cast(Function, Kernel(function))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It gets no entry from Python, which saves much compile time."""
    return cast(Function, Compiled(function))


def inlined(function: Function) -> Function:
    """The same, but always merged into its callers: for a few lines in a hot loop."""
    return cast(Function, Compiled(function, inline=True))
