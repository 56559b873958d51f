"""A cache for one object's method that can be pickled with that object, as `lru_cache` cannot."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")


class Memo(Generic[Result]):
    """Keeps the method's last `size` results, or all of them if `size` is None. A pickle keeps none."""

    def __init__(self, method: Callable[..., Result], size: int | None = 1) -> None:
        self._method = method
        self._size = size
        self._cached = lru_cache(size)(method)

    def __call__(self, *arguments: Any) -> Result:
        return self._cached(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._method, self._size)
