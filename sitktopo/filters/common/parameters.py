"""A filter's parameters, each declared in one line that yields its SimpleITK-style accessors."""

import math
import numbers
import os
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from sitktopo.errors import InputError
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.types import Image, Transform

Value = TypeVar("Value")
Owner = TypeVar("Owner")
# A check takes a parameter's name and a value, and returns what to store or raises.
Check = Callable[[str, Any], Value]


class Accessor:
    """It stands in a class's body, and puts a plain method in its place, which `help` shows under its own name."""

    def __set_name__(self, owner: type, name: str) -> None:
        method = self._method(name)
        method.__name__, method.__qualname__, method.__module__ = name, f"{owner.__name__}.{name}", owner.__module__
        # They would show only this module's type variables.
        method.__annotations__ = {}
        # The manual lists a parameter once.
        method.repeats_setter = not isinstance(self, Setter)  # type: ignore[attr-defined]
        setattr(owner, name, method)

    def _method(self, name: str) -> Callable[..., Any]:
        raise NotImplementedError


class Setter(Accessor, Generic[Value]):
    def __init__(self, default: Value, check: Check[Value], meaning: str) -> None:
        self.default, self.check, self.meaning = default, check, meaning

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name.removeprefix("Set")
        owner._parameter_names = (*vars(owner).get("_parameter_names", ()), self.name)  # type: ignore[attr-defined]
        super().__set_name__(owner, name)

    def _method(self, name: str) -> Callable[..., Any]:
        setter = self

        def method(self: Any, value: Value) -> Any:
            vars(self)[f"_{setter.name}"] = setter.check(setter.name, value)
            self.Modified()
            return self

        method.__doc__ = f"Set {self.name}, and return the filter.\n\n{self.description}"
        return method

    @property
    def description(self) -> str:
        shown = self.default[0] if isinstance(self.default, tuple) and len(set(self.default)) == 1 else self.default
        return textwrap.fill(self.meaning if "default" in self.meaning else f"{self.meaning} The default is {shown!r}.")

    if TYPE_CHECKING:

        def __get__(self, instance: Owner, owner: type | None = None) -> Callable[[Value], Owner]: ...


class Getter(Accessor, Generic[Value]):
    def __init__(self, setter: Setter[Value]) -> None:
        self._setter = setter

    def _method(self, name: str) -> Callable[..., Any]:
        setter = self._setter

        def method(self: Any) -> Value:
            return vars(self).get(f"_{setter.name}", setter.default)

        method.__doc__ = f"Return {setter.name}.\n\n{setter.description}"
        return method

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None) -> Callable[[], Value]: ...


class Switch(Accessor):
    def __init__(self, setter: Setter[bool], state: bool) -> None:
        self._setter, self._state = setter, state

    def _method(self, name: str) -> Callable[..., Any]:
        setter, state = self._setter, self._state

        def method(self: Any) -> Any:
            return getattr(self, f"Set{setter.name}")(state)

        method.__doc__ = f"Set {setter.name} to {state}, and return the filter.\n\n{setter.description}"
        return method

    if TYPE_CHECKING:

        def __get__(self, instance: Owner, owner: type | None = None) -> Callable[[], Owner]: ...


def parameter(default: Any, check: Check[Value], meaning: str) -> tuple[Setter[Value], Getter[Value]]:
    """SetX, GetX. `meaning` goes into their docstrings, with the default unless it speaks of that itself."""
    setter = Setter(default, check, meaning)
    return setter, Getter(setter)


def flag(default: bool, meaning: str) -> tuple[Setter[bool], Getter[bool], Switch, Switch]:
    """SetX, GetX, XOn, XOff."""
    setter, getter = parameter(default, _truth, meaning)
    return setter, getter, Switch(setter, True), Switch(setter, False)


INTERPOLATORS = ("linear", "cubic")


def state_of(instance: object) -> dict[str, Any]:
    names = [name for kind in type(instance).__mro__ for name in vars(kind).get("_parameter_names", ())]
    return {name: getattr(instance, f"Get{name}")() for name in names}


def was_set(instance: object, name: str) -> bool:
    return f"_{name}" in vars(instance)


def _truth(name: str, value: Any) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(least: int) -> Check[int]:
    def check(name: str, value: Any) -> int:
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
        return int(value)

    return check


def optional_image(name: str, value: Any) -> Image | None:
    if value is not None and not is_image(value):
        raise InputError(f"{name} must be a SimpleITK or itk image, or None, not a {type(value).__name__}.")
    return value


def optional_path(name: str, value: Any) -> Any:
    if value is not None and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise InputError(f"{name} must be a path or None, not {value!r}.")
    return value


def number_or_image(name: str, value: Any) -> float | Image:
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return float(value)
    if not is_image(value):
        raise InputError(f"{name} must be a number or an image, not {value!r}.")
    return value


def number_from(least: float) -> Check[float]:
    def check(name: str, value: Any) -> float:
        if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf:
            raise InputError(f"{name} must be a number from {least:g} up, not {value!r}.")
        return float(value)

    return check


def share(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def one_of(*choices: Value) -> Check[Value]:
    def check(name: str, value: Any) -> Value:
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
        return value

    return check


def weights(name: str, value: Any) -> Sequence[float]:
    values = tuple(number_from(0)(name, number) for number in np.ravel(value).tolist())
    if values and not any(values):
        raise InputError(f"{name} are all zero. Give at least one channel some weight.")
    return values


def widths(name: str, value: Any) -> float | Sequence[float]:
    """One for all axes, or one each."""
    values = tuple(number_from(0)(name, number) for number in np.ravel(value).tolist())
    if not 1 <= len(values) <= 3 or max(values) > 25:
        raise InputError(f"{name} must be one width of up to 25 voxels, or one for each axis, not {value!r}.")
    return values * 3 if len(values) == 1 else values


def per_axis(check: Check[Value]) -> Check[Any]:
    """One value for all axes, or one each."""

    def check_all(name: str, value: Any) -> tuple[Value, ...]:
        if not 1 <= np.size(value) <= 3:
            raise InputError(f"{name} must be one value, or one for each axis, not {value!r}.")
        return tuple(check(name, each) for each in np.ravel(value).tolist())

    return check_all


def counts(least: int) -> Check[Any]:
    """One for each level, from the coarsest to the finest. A single one stands for all."""

    def check(name: str, value: Any) -> tuple[int, ...]:
        if not np.size(value):
            raise InputError(f"{name} must be a whole number, or one for each level, not {value!r}.")
        return tuple(whole_number(least)(name, count) for count in np.ravel(value).tolist())

    return check


def optional(check: Check[Any]) -> Check[Any]:
    return lambda name, value: None if value is None else check(name, value)


def itk_metric(name: str, value: Any) -> Any:
    if value is not None and not (hasattr(value, "GetMovingTransform") and hasattr(value, "GetCurrentValue")):
        raise InputError(f"{name} must be one of itk's v4 image metrics, not a {type(value).__name__}.")
    return value


def transform_or_field(name: str, value: Any) -> Image | Transform | None:
    if value is not None and not is_image(value) and not toolkit_of(value).is_transform(value):
        raise InputError(f"{name} must be a transform, a displacement field or None, not a {type(value).__name__}.")
    return value


def by_level(given: tuple[int, ...], levels: int) -> tuple[int, ...]:
    """The finest `levels` counts. Further coarse levels repeat the first."""
    return (given[:1] * levels + given)[-levels:]
