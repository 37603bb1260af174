"""itk's manner of using a filter: New, SetInput, Update, GetOutput and AddObserver."""

from collections.abc import Callable
from typing import Any, Self

import SimpleITK as sitk

from sitktopo.errors import InputError


class ItkManner:
    """`Update` calls `Execute` on the inputs, and `GetOutput` gives what that returned."""

    _input_names: tuple[str, ...] = ("Input",)
    # A lazy node of an itk pipeline, if the filter has one.
    _node: Any = None
    _output: Any = None
    Execute: Callable[..., Any]
    AddCommand: Callable[..., int]

    @classmethod
    def New(cls, *inputs: Any, **parameters: Any) -> Self:
        """Parameters are named as in `MinimumJacobian=0.1` or `minimum_jacobian=0.1`."""
        made = cls()
        if len(inputs) > len(cls._input_names):
            raise InputError(f"{cls.__name__}.New takes {' and '.join(cls._input_names)}, and the rest by name.")
        setters = {name[3:].lower(): name for name in dir(made) if name.startswith("Set")}
        for name, value in (*zip(cls._input_names, inputs, strict=False), *parameters.items()):
            if name.replace("_", "").lower() not in setters:
                raise InputError(f"{cls.__name__} has no parameter {name}. Print the filter to see those that it has.")
            getattr(made, setters[name.replace("_", "").lower()])(value)
        return made

    def SetInput(self, item: Any) -> Self:
        """An image or a transform, or a filter whose output it is."""
        return self._set_input(self._input_names[0], item)

    def Modified(self) -> None:
        """Forget the output. Every setter calls it."""
        self._output = None
        if self._node:
            self._node.Modified()

    def Update(self) -> None:
        if self._node:
            self._node.Update()
            return
        inputs = [vars(self).get(f"_{name}Input") for name in self._input_names]
        for name, item in zip(self._input_names, inputs, strict=True):
            if item is None:
                raise InputError(f"{type(self).__name__} has nothing to work on. Call Set{name} first.")
        self._output = self.Execute(*inputs)

    def GetOutput(self) -> Any:
        """It updates the filter if that has not run since its last change."""
        if self._output is None:
            self.Update()
        return self._output

    def AddObserver(self, event: Any, command: Callable[[], object]) -> int:
        """For one of itk's events, such as `itk.IterationEvent()`."""
        name = event.GetEventName() if hasattr(event, "GetEventName") else ""
        if not hasattr(sitk, f"sitk{name}") or not name:
            raise InputError("AddObserver takes an event such as itk.ProgressEvent(), then a function.")
        return self.AddCommand(getattr(sitk, f"sitk{name}"), command)

    def _set_input(self, name: str, item: Any) -> Self:
        item = item.GetOutput() if hasattr(item, "GetOutput") else item
        vars(self)[f"_{name}Input"], self._node = item, self._connect(item)
        self.Modified()
        return self

    def _connect(self, item: Any) -> Any:
        return None
