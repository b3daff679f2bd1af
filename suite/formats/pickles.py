"""Reads a pickle as plain data. Nothing is imported and nothing is called: a call stays a record of itself.

Tuples and sets become lists, which nothing can hash: hashing a deeply nested tuple crashes Python, or never ends.
"""

import pickletools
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
    if isinstance(container, dict):
        for key, value in zip(items[::2], items[1::2], strict=True):
            is_plain = isinstance(key, str) or (isinstance(key, int) and abs(key) < 2**31)
            container[key if is_plain else f"entry {len(container)}"] = value
    else:
        (container.items if isinstance(container, Call) else container).extend(items)


def read_pickle(stream: BinaryIO, outside: list[Outside] | None = None) -> Any:
    """The next pickle in `stream`, whose references are added to `outside`. Raises ValueError if it is not one."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[int, Any] = {}

    def since(start: int) -> list[Any]:
        if start < 0:
            raise IndexError
        items, stack[start:] = stack[start:], []
        return items

    try:
        for code, argument, position in pickletools.genops(stream):
            match name := code.name:
                case "PROTO" | "FRAME":
                    pass
                case "STOP":
                    return stack.pop()
                case "MARK":
                    marks.append(len(stack))
                case "PUT" | "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                    memo[len(memo) if argument is None else argument] = stack[-1]
                case "GET" | "BINGET" | "LONG_BINGET":
                    stack.append(memo[argument])  # type: ignore[index]
                case "TUPLE" | "FROZENSET":
                    stack.append(since(marks.pop()))
                case "TUPLE1" | "TUPLE2" | "TUPLE3":
                    stack.append(since(len(stack) - int(name[-1])))
                case "APPEND" | "SETITEM" | "APPENDS" | "SETITEMS" | "ADDITEMS":
                    items = since(marks.pop() if name.endswith("S") else len(stack) - 1 - (name == "SETITEM"))
                    _fill(stack[-1], items)
                case "GLOBAL":
                    stack.append(Name(str(argument).replace(" ", ".")))
                case "STACK_GLOBAL":
                    stack.append(Name(".".join(since(len(stack) - 2))))
                case "REDUCE" | "NEWOBJ":
                    call = Call(*since(len(stack) - 2))
                    stack.append({} if call.path == "collections.OrderedDict" and call.arguments == [] else call)
                case "BUILD":
                    state = stack.pop()
                    if isinstance(stack[-1], Call):
                        stack[-1].state = state
                case "BINPERSID" if outside is not None:
                    outside.append(Outside(stack.pop()))
                    stack.append(outside[-1])
                case _ if name in _CONSTANTS:
                    stack.append(_CONSTANTS[name])
                case _ if name in _EMPTY:
                    stack.append(_EMPTY[name]())
                case _ if any(kind in name for kind in _LITERALS):
                    stack.append(argument)
                case _:
                    raise ValueError(f"byte {position} holds the pickle operation {name}")
    except (LookupError, TypeError, AttributeError, OverflowError):
        pass
    raise ValueError("its pickle is damaged")
