"""Lets a policy of a single loop take a network too."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from dos_power_env.network import names_a_network

SomeClass = TypeVar("SomeClass", bound=type)


def or_for_networks(build: Callable[..., Any]) -> Callable[[SomeClass], SomeClass]:
    """Given a network, the class returns what `build` makes of it. Its subclasses do not."""

    def decorate(single: SomeClass) -> SomeClass:
        @wraps(vars(single)["__init__"])  # for the signature
        def new(cls: type, scenario: Any = None, *_: Any, **options: Any) -> Any:
            return (
                build(scenario, **options)
                if cls is single and names_a_network(scenario)
                else object.__new__(cls)
            )

        single.__new__ = staticmethod(new)  # type: ignore[assignment, method-assign]
        return single

    return decorate
