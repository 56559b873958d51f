"""From the arguments of a policy, as users give them, to the model's arrays with their lanes last."""

from typing import Any

import numpy as np

from dos_power_baselines._lib import Array, InputError, checks
from dos_power_env.model import State
from dos_power_env.network import AnyModel


def lanes_last(name: str, value: Any, row: tuple[int, ...]) -> Array:
    """One row of this shape, or N of them."""
    values = np.asarray(value, dtype=float)
    if not row and value is not None:
        return values.ravel()
    rows = values.reshape((1,) * (len(row) + 1 - values.ndim) + values.shape)
    if value is None or rows.shape[1:] != row:
        shape = ", ".join(map(str, ("N", *row)))
        got = (
            'None. With observe="age" a policy gets the age, and no errors' if value is None else values.shape
        )
        raise InputError(f"this policy takes {name} of shape ({shape}), got {got}")
    return rows.T


def errors_from(model: AnyModel, e: Any, step: int) -> Array:
    """A policy's errors, after a check of its step too."""
    if model.horizon is not None:
        checks.integer(f"the step given to a policy with horizon {model.horizon}", step, 0, model.horizon - 1)
    return lanes_last("errors", e, (*model.shape[:1], model.states))


def state_from(
    model: AnyModel, e: Any, a: Any, step: int, age: Any = None, reads_age: bool = False, **others: Array
) -> State:
    """The state behind a policy's arguments. One row of any argument serves all lanes.

    A policy that `reads_age`, as all do where the errors are not seen, needs the age and ignores `e`.
    `others` are further fields of the state, with their lanes last.
    """
    reads_age = reads_age or not model.sees_errors
    fields = others | {
        "error": errors_from(model, np.zeros((*model.shape[:1], model.states)) if reads_age else e, step),
        "attack": lanes_last("attacks", a, model.shape),
    }
    if reads_age or age is not None:
        fields["age"] = lanes_last("the age", age, model.shape[:1]).astype(int)
    lanes = common_lanes(*fields.values())
    fields = {name: np.broadcast_to(x, (*x.shape[:-1], lanes)) for name, x in fields.items()}
    state = State.of(fields["error"], fields["attack"])._replace(**fields)
    return state._replace(first=state.age == step)


def common_lanes(*arrays: Array) -> int:
    sizes = {array.shape[-1] for array in arrays} - {1}
    if len(sizes) > 1:
        raise InputError(f"e, a and power must have one row each, or equally many, got {sorted(sizes)}")
    return sizes.pop() if sizes else 1
