"""A filter's parameters, each declared in one line that yields its SimpleITK-style accessors."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from sitktopo.adapters.objects import Image, is_image, toolkit_of
from sitktopo.errors import InputError

Value = TypeVar("Value")
Owner = TypeVar("Owner")
# A check takes a parameter's name and a value, and returns what to store or raises.
Check = Callable[[str, Any], Value]


class Setter(Generic[Value]):
    def __init__(self, default: Value, check: Check[Value]) -> None:
        self.default, self._check = default, check

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name.removeprefix("Set")

    def __get__(self, instance: Owner, owner: type | None = None) -> Callable[[Value], Owner]:
        def set_value(value: Value) -> Owner:
            vars(instance)[f"_{self.name}"] = self._check(self.name, value)
            instance.Modified()  # type: ignore[attr-defined]
            return instance

        set_value.__doc__ = f"Set {self.name}. The default is {self.default}."
        return set_value

    def value(self, instance: object) -> Value:
        return vars(instance).get(f"_{self.name}", self.default)


class Getter(Generic[Value]):
    def __init__(self, setter: Setter[Value]) -> None:
        self._setter = setter

    def __get__(self, instance: object, owner: type | None = None) -> Callable[[], Value]:
        return lambda: self._setter.value(instance)


class Switch:
    def __init__(self, setter: Setter[bool], state: bool) -> None:
        self._setter, self._state = setter, state

    def __get__(self, instance: Owner, owner: type | None = None) -> Callable[[], Owner]:
        return lambda: self._setter.__get__(instance)(self._state)


def parameter(default: Value, check: Check[Value]) -> tuple[Setter[Value], Getter[Value]]:
    """SetX, GetX."""
    setter = Setter(default, check)
    return setter, Getter(setter)


def flag(default: bool) -> tuple[Setter[bool], Getter[bool], Switch, Switch]:
    """SetX, GetX, XOn, XOff."""
    setter, getter = parameter(default, _truth)
    return setter, getter, Switch(setter, True), Switch(setter, False)


INTERPOLATORS = ("linear", "cubic")


def state_of(instance: object) -> dict[str, Any]:
    return {
        member.name: getattr(instance, f"Get{member.name}")()
        for kind in type(instance).__mro__
        for member in vars(kind).values()
        if isinstance(member, Setter)
    }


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


def optional_image(name: str, value: Any) -> Image:
    if value is not None and not is_image(value):
        raise InputError(f"{name} must be a SimpleITK or itk image, or None, not a {type(value).__name__}.")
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


def transform_or_field(name: str, value: Any) -> Any:
    if value is not None and not is_image(value) and not toolkit_of(value).is_transform(value):
        raise InputError(f"{name} must be a transform, a displacement field or None, not a {type(value).__name__}.")
    return value


def by_level(given: tuple[int, ...], levels: int) -> tuple[int, ...]:
    """The finest `levels` counts. Further coarse levels repeat the first."""
    return (given[:1] * levels + given)[-levels:]
