"""Whether a job runs in blocks or in memory. Tasks and filters both ask here, and each words the answer itself."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

# The values of each setting that blocks can follow. "field" and "output" say whether each is a store.
FOLLOWED: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(("field", "output"), bool),
    **dict.fromkeys(("min_jacobian", "max_jacobian"), lambda bound: isinstance(bound, Real)),
    **dict.fromkeys(("convention", "reference", "moving", "spacing", "pin_border"), lambda _: True),
    **dict.fromkeys(("memory", "scheduler", "wait"), lambda _: True),
    "interpolator": lambda name: name in (None, "linear"),
    "method": lambda name: name == "least-change",
}


def setting_against_blocks(settings: Mapping[str, Any]) -> str | None:
    """The name of the first that needs the whole field in memory. Any that blocks don't know must be unset."""
    return next((name for name, value in settings.items() if not FOLLOWED.get(name, _is_unset)(value)), None)


def _is_unset(value: Any) -> bool:
    return value is None or value is False or (isinstance(value, tuple) and not value)
