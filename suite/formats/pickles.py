"""Reads a pickle as plain data. Nothing is imported and nothing is called: a call stays a record of itself.

Tuples and sets become lists, which nothing can hash: hashing a deeply nested tuple crashes Python, or never ends.
"""

import pickletools
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO

_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_EMPTY = {"EMPTY_DICT": dict, "EMPTY_LIST": list, "EMPTY_SET": list, "EMPTY_TUPLE": list}
_LITERALS = ("INT", "LONG", "FLOAT", "STRING", "UNICODE", "BYTE")


@dataclass(frozen=True)
class Name:
    """A class or function that the pickle refers to."""

    path: str


@dataclass(eq=False, repr=False)
class Call:
    """An object that unpickling would make."""

    function: Any
    arguments: Any
    state: Any = None
    items: list[Any] = field(default_factory=list)

    @property
    def path(self) -> str:
        return self.function.path if isinstance(self.function, Name) else ""


@dataclass(eq=False, repr=False)
class Outside:
    """A reference to data that is stored beside the pickle."""

    key: Any


def _fill(container: Any, items: list[Any]) -> None:
    """The items of a dict are its keys and values in turn."""
    if isinstance(container, dict):
        for key, value in zip(items[::2], items[1::2], strict=True):
            is_plain = isinstance(key, str) or (isinstance(key, int) and abs(key) < 2**31)
            container[key if is_plain else f"entry {len(container)}"] = value
    elif isinstance(container, Call):
        container.items.extend(items)
    else:
        container.extend(items)


class _Machine:
    """Pickle's stack machine, as `pickletools` documents it."""

    def __init__(self, outside: list[Outside] | None) -> None:
        self.outside = outside
        self.stack: list[Any] = []
        self.marks: list[int] = []  # heights of the stack
        self.memo: dict[int, Any] = {}

    def _pop_from(self, start: int) -> list[Any]:
        if start < 0:
            raise IndexError
        items = self.stack[start:]
        del self.stack[start:]
        return items

    def _pop(self, count: int) -> list[Any]:
        return self._pop_from(len(self.stack) - count)

    def _pop_to_mark(self) -> list[Any]:
        return self._pop_from(self.marks.pop())

    def _fill_top(self, items: list[Any]) -> None:
        _fill(self.stack[-1], items)

    def step(self, operation: str, argument: Any, position: int | None) -> None:
        stack = self.stack
        match operation:
            case "PROTO" | "FRAME":
                pass
            case "MARK":
                self.marks.append(len(stack))
            case "PUT" | "BINPUT" | "LONG_BINPUT":
                self.memo[argument] = stack[-1]
            case "MEMOIZE":
                self.memo[len(self.memo)] = stack[-1]
            case "GET" | "BINGET" | "LONG_BINGET":
                stack.append(self.memo[argument])
            case "TUPLE" | "FROZENSET":
                stack.append(self._pop_to_mark())
            case "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(self._pop(int(operation.removeprefix("TUPLE"))))
            case "APPEND":
                self._fill_top(self._pop(1))
            case "SETITEM":
                self._fill_top(self._pop(2))
            case "APPENDS" | "SETITEMS" | "ADDITEMS":
                self._fill_top(self._pop_to_mark())
            case "GLOBAL":
                stack.append(Name(str(argument).replace(" ", ".")))
            case "STACK_GLOBAL":
                stack.append(Name(".".join(self._pop(2))))
            case "REDUCE" | "NEWOBJ":
                function, arguments = self._pop(2)
                call = Call(function, arguments)
                is_empty_dict = call.path == "collections.OrderedDict" and arguments == []
                stack.append({} if is_empty_dict else call)
            case "BUILD":
                state = stack.pop()
                if isinstance(stack[-1], Call):
                    stack[-1].state = state
            case "BINPERSID" if self.outside is not None:
                reference = Outside(stack.pop())
                self.outside.append(reference)
                stack.append(reference)
            case _ if operation in _CONSTANTS:
                stack.append(_CONSTANTS[operation])
            case _ if operation in _EMPTY:
                stack.append(_EMPTY[operation]())
            case _ if any(kind in operation for kind in _LITERALS):
                stack.append(argument)
            case _:
                raise ValueError(f"byte {position} holds the pickle operation {operation}")


def read_pickle(stream: BinaryIO, outside: list[Outside] | None = None) -> Any:
    """The next pickle in `stream`, whose references are added to `outside`. Raises ValueError if it is not one."""
    machine = _Machine(outside)
    with suppress(LookupError, TypeError, AttributeError, OverflowError):
        for operation, argument, position in pickletools.genops(stream):
            if operation.name == "STOP":
                return machine.stack.pop()
            machine.step(operation.name, argument, position)
    raise ValueError("its pickle is damaged")
