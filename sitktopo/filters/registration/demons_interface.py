"""What scripts for the demons filters of SimpleITK and itk call, beyond the parameters of the method itself."""

from typing import Any, Self

import SimpleITK as sitk

from sitktopo.filters.common.parameters import flag, number_from, parameter, whole_number
from sitktopo.filters.common.pipeline import output_of, simple_itk_event
from sitktopo.filters.registration.field_based import CorrectedRegistrationFilter
from sitktopo.toolkits.objects import is_image
from sitktopo.toolkits.types import (
    ArrayLike,
    Channels,
    Transform,
    Upstream,
)


def _ignored(reason: str) -> str:
    return f"It is accepted for ITK's sake, and has no meaning here: {reason}."


_KERNEL = "It cuts off ITK's Gaussian, whose variance the springs then match."
_NO_CHANGE = _ignored("inputs are never changed or released")
_ANY_GRID = _ignored("the images may lie on different grids")


class DemonsInterface(CorrectedRegistrationFilter):
    SetNumberOfWorkUnits, GetNumberOfWorkUnits = parameter(
        0, whole_number(0), "Unless it is 0, no more threads than this are used. The result is the same."
    )
    SetUseImageSpacing, GetUseImageSpacing, UseImageSpacingOn, UseImageSpacingOff = flag(
        True, _ignored("the spacing always counts")
    )
    SetUseFirstOrderExp, GetUseFirstOrderExp, UseFirstOrderExpOn, UseFirstOrderExpOff = flag(
        False, _ignored("steps are short, and need no exponential")
    )
    SetMaximumError, GetMaximumError = parameter(0.1, number_from(0), _KERNEL)
    SetMaximumKernelWidth, GetMaximumKernelWidth = parameter(30, whole_number(0), _KERNEL)
    SetDebug, GetDebug, DebugOn, DebugOff = flag(False, _ignored("nothing is printed"))
    SetInPlace, GetInPlace, InPlaceOn, InPlaceOff = flag(False, _NO_CHANGE)
    SetReleaseDataFlag, GetReleaseDataFlag, ReleaseDataFlagOn, ReleaseDataFlagOff = flag(False, _NO_CHANGE)
    (
        SetReleaseDataBeforeUpdateFlag,
        GetReleaseDataBeforeUpdateFlag,
        ReleaseDataBeforeUpdateFlagOn,
        ReleaseDataBeforeUpdateFlagOff,
    ) = flag(False, _NO_CHANGE)
    SetManualReinitialization, GetManualReinitialization, ManualReinitializationOn, ManualReinitializationOff = flag(
        False, _ignored("each run starts afresh, or from the initial field")
    )
    SetCoordinateTolerance, GetCoordinateTolerance = parameter(1e-6, number_from(0), _ANY_GRID)
    SetDirectionTolerance, GetDirectionTolerance = parameter(1e-6, number_from(0), _ANY_GRID)

    # These hold for the whole process.
    GetGlobalDefaultCoordinateTolerance = staticmethod(sitk.ProcessObject.GetGlobalDefaultCoordinateTolerance)
    GetGlobalDefaultDebug = staticmethod(sitk.ProcessObject.GetGlobalDefaultDebug)
    GetGlobalDefaultDirectionTolerance = staticmethod(sitk.ProcessObject.GetGlobalDefaultDirectionTolerance)
    GetGlobalDefaultNumberOfThreads = staticmethod(sitk.ProcessObject.GetGlobalDefaultNumberOfThreads)
    GetGlobalDefaultThreader = staticmethod(sitk.ProcessObject.GetGlobalDefaultThreader)
    GetGlobalWarningDisplay = staticmethod(sitk.ProcessObject.GetGlobalWarningDisplay)
    GlobalDefaultDebugOff = staticmethod(sitk.ProcessObject.GlobalDefaultDebugOff)
    GlobalDefaultDebugOn = staticmethod(sitk.ProcessObject.GlobalDefaultDebugOn)
    GlobalWarningDisplayOff = staticmethod(sitk.ProcessObject.GlobalWarningDisplayOff)
    GlobalWarningDisplayOn = staticmethod(sitk.ProcessObject.GlobalWarningDisplayOn)
    SetGlobalDefaultCoordinateTolerance = staticmethod(sitk.ProcessObject.SetGlobalDefaultCoordinateTolerance)
    SetGlobalDefaultDebug = staticmethod(sitk.ProcessObject.SetGlobalDefaultDebug)
    SetGlobalDefaultDirectionTolerance = staticmethod(sitk.ProcessObject.SetGlobalDefaultDirectionTolerance)
    SetGlobalDefaultNumberOfThreads = staticmethod(sitk.ProcessObject.SetGlobalDefaultNumberOfThreads)
    SetGlobalDefaultThreader = staticmethod(sitk.ProcessObject.SetGlobalDefaultThreader)
    SetGlobalWarningDisplay = staticmethod(sitk.ProcessObject.SetGlobalWarningDisplay)

    def SetMaximumNumberOfThreads(self, value: int) -> Self:
        """The same as `SetNumberOfThreads`."""
        return self.SetNumberOfThreads(value)

    def GetMaximumNumberOfThreads(self) -> int:
        """The same as `GetNumberOfThreads`."""
        return self.GetNumberOfThreads()

    def SetInput(self, item: Channels | Transform | ArrayLike | Upstream) -> Self:
        """The fixed image or, as in itk's demons, the initial field."""
        image = output_of(item)
        if is_image(image) and image.GetNumberOfComponentsPerPixel() > 1:
            return self.SetInitialDisplacementField(image)
        return super().SetInput(image)

    def GetNameOfClass(self) -> str:
        """The same as `GetName`."""
        return self.GetName()

    def UpdateOutputInformation(self) -> None:
        """It is accepted for ITK's sake, and has no meaning here: `GetOutput` gives the finished field."""

    def SetAbortGenerateData(self, value: bool) -> None:
        """With True, the same as `Abort`."""
        self._aborted = bool(value)

    def GetAbortGenerateData(self) -> bool:
        """Whether the present or the last run was aborted."""
        return self._aborted

    def AbortGenerateDataOn(self) -> None:
        """The same as `Abort`."""
        self.SetAbortGenerateData(True)

    def AbortGenerateDataOff(self) -> None:
        """Withdraw an `Abort` that has not yet taken effect."""
        self.SetAbortGenerateData(False)

    def HasObserver(self, event: Any) -> bool:
        """Whether anything observes this event of itk's."""
        return self.HasCommand(simple_itk_event(event))

    def RemoveObserver(self, tag: int) -> None:
        """Remove the observer for which `AddObserver` returned this tag."""
        self._commands.pop(tag, None)

    def RemoveAllObservers(self) -> None:
        """The same as `RemoveAllCommands`."""
        self.RemoveAllCommands()

    def _threads(self) -> int:
        return min(self.GetNumberOfThreads(), self.GetNumberOfWorkUnits() or self.GetNumberOfThreads())
