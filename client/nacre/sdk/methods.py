"""Makes a client's method look like the function in `calls` that it sends."""

import functools
import inspect
from collections.abc import Callable
from types import NoneType
from typing import Any, TypeVar, get_args

Result = TypeVar("Result")

_SELF = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)


def like(
    function: Callable[..., object], owner: str, iterator: Any = None
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """For `help`, `inspect` and `mock`, which would else see only `*args` and `**kwargs`.

    `Call[X]` is shown as `X`, and with an `iterator`, `Call[Page[X]]` as `iterator[X]`.
    """
    signature = inspect.signature(function)
    (result,) = get_args(signature.return_annotation)
    if iterator is not None:
        result = iterator[get_args(result)]
    elif result is NoneType:
        result = None

    def describe(method: Callable[..., Result]) -> Callable[..., Result]:
        functools.update_wrapper(method, function, assigned=("__name__", "__doc__"))
        method.__qualname__ = f"{owner}.{function.__name__}"
        method.__annotations__ = function.__annotations__ | {"return": result}
        vars(method)["__signature__"] = inspect.Signature(
            [_SELF, *signature.parameters.values()], return_annotation=result
        )
        return method

    return describe
