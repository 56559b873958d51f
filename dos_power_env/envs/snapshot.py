"""Putting objects back as they were, in place, so that every reference to them stays valid."""

import random
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

_NAME_OF_RANDOM_STATE = re.compile(r"(^|_)(keys?|p?rngs?|seed|random|generator)($|_)", re.IGNORECASE)


class Snapshot:
    """A record of some objects' attributes, and of the containers, arrays and generators among those.

    Other objects in the attributes are followed for `depth` levels. Files, pipes and threads are left alone.
    With `randomness=False`, generators are left alone too, as are attributes named like `key` or `seed`.
    """

    def __init__(self, objects: Iterable[Any], depth: int = 2, randomness: bool = True) -> None:
        self._randomness = randomness
        self._undo: list[Callable[[], Any]] = []
        seen = set()
        # Each value waits with the number of objects that may still be opened on the way down from it.
        waiting = deque((one, depth + 1) for one in objects)
        while waiting:
            value, levels = waiting.popleft()
            if isinstance(value, float | int | str | None) or id(value) in seen:
                continue
            seen.add(id(value))
            if (rewind := _rewinder(value)) is not None:
                if randomness:
                    self._undo.append(rewind)
            elif levels and _holds_plain_state(value):
                waiting.appendleft((vars(value), levels - 1))
            else:
                waiting.extend((part, levels) for part in self._save(value))

    @property
    def holds_state(self) -> bool:
        return bool(self._undo)

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def _save(self, value: Any) -> Iterable[Any]:
        """Record how to restore one value's contents, and return the values inside it that need saving too.

        Writable arrays, dicts, lists, deques and sets are recorded. A tuple cannot change, but its items can.
        The items of an array or a set are not followed, and any other value is ignored.
        """
        if isinstance(value, np.ndarray) and value.flags.writeable:
            self._undo.append(partial(np.copyto, value, value.copy()))
            return ()
        if isinstance(value, dict):
            self._undo.append(partial(self._refill_dict, value, dict(value)))
            return [entry for name, entry in value.items() if not self._left_alone(name, entry)]
        if isinstance(value, list | deque | set):
            self._undo.append(partial(_refill, value, list(value)))
            return () if isinstance(value, set) else value
        return value if isinstance(value, tuple) else ()

    def _left_alone(self, name: Any, value: Any) -> bool:
        """Whether a dict's entry is random state, in a snapshot that does not restore randomness."""
        return not self._randomness and bool(_NAME_OF_RANDOM_STATE.search(str(name)) or _rewinder(value))

    def _refill_dict(self, table: dict[Any, Any], saved: dict[Any, Any]) -> None:
        """Make `table` equal to `saved` again, except for the entries that are left alone."""
        for name in list(table):
            if name not in saved and not self._left_alone(name, table[name]):
                del table[name]
        for name, value in saved.items():
            if name not in table or not self._left_alone(name, table[name]):
                table[name] = value


def _refill(container: Any, items: list[Any]) -> None:
    container.clear()
    add_all = container.update if isinstance(container, set) else container.extend
    add_all(items)


def _holds_plain_state(value: Any) -> bool:
    """Whether an object's state is in its attributes, and can be restored from them.

    That is not so for containers, frozen dataclasses, or the standard library's files, locks and the like.
    """
    kind = type(value)
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    is_standard = str(kind.__module__).partition(".")[0] in sys.stdlib_module_names
    if is_frozen or isinstance(value, type | dict | list | deque | set | tuple | np.ndarray):
        return False
    return hasattr(value, "__dict__") and (kind is SimpleNamespace or not is_standard)


def _rewinder(value: Any) -> partial[Any] | None:
    """A function that puts a random generator back to its present state. None for any other value."""
    torch = sys.modules.get("torch")
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if value is random or isinstance(value, random.Random):
        return None if isinstance(value, random.SystemRandom) else partial(value.setstate, value.getstate())
    is_torch_generator = torch is not None and type(value) is torch.Generator
    if value is np.random or isinstance(value, np.random.RandomState) or is_torch_generator:
        return partial(value.set_state, value.get_state())
    return None


def generators(owner: Any = None) -> list[Any]:
    """The global generators of Python, NumPy and torch, and those within three references of an object."""
    torch = sys.modules.get("torch")
    found: list[Any] = [random, np.random]
    if torch:
        found += [torch.default_generator, *torch.cuda.default_generators]
    reached = [owner]
    for _ in range(3):
        reached = list({id(value): value for one in reached for value in _held_by(one)}.values())
        found += filter(_rewinder, reached)
    return found


def random_states(owner: Any) -> str:
    """The states of an object's `generators` as text, which changes whenever one of them is drawn from."""
    states = (rewind.args[-1] for rewind in map(_rewinder, generators(owner)) if rewind)
    with np.printoptions(threshold=sys.maxsize):
        return repr([state.tolist() if hasattr(state, "tolist") else state for state in states])


def _held_by(owner: Any) -> list[Any]:
    """An object's attributes, the parts of a method or a `partial`, or the variables a function uses."""
    if isinstance(owner, partial):
        return [owner.func, *owner.args, *owner.keywords.values()]
    if isinstance(owner, MethodType):
        return [owner.__self__, owner.__func__]
    if not isinstance(owner, FunctionType):
        return list(vars(owner).values()) if _holds_plain_state(owner) else []
    held = [*map(owner.__globals__.get, owner.__code__.co_names), *(owner.__defaults__ or ())]
    for cell in owner.__closure__ or ():
        with suppress(ValueError):  # The cell of a variable that is not yet assigned is empty.
            held.append(cell.cell_contents)
    return held
