"""The accessors of the filters whose result is a field."""

from typing import Any, Self

from sitktopo.filters.common.parameters import (
    flag,
)
from sitktopo.filters.common.pipeline import output_of
from sitktopo.filters.registration.base import RegistrationFilter
from sitktopo.toolkits.objects import is_image
from sitktopo.toolkits.types import (
    Image,
    ImageResult,
    Upstream,
)


class FieldRegistrationFilter(RegistrationFilter):
    """A method whose result is a field on the fixed grid, corrected at the end."""

    def SetInitialDisplacementField(self, field: Image | Upstream) -> Self:
        """The field to start from, or a filter whose output it is. It takes the place of InitialTransform."""
        return self.SetInitialTransform(output_of(field))

    def GetInitialDisplacementField(self) -> ImageResult:
        """The field to start from, or None."""
        initial: Any = self.GetInitialTransform()
        return initial if is_image(initial) else None

    def GetDisplacementField(self) -> ImageResult:
        """The same as `GetOutput`."""
        return self.GetOutput()


class CorrectedRegistrationFilter(FieldRegistrationFilter):
    """A method whose own iterates may fold."""

    SetCorrectBetweenLevels, GetCorrectBetweenLevels, CorrectBetweenLevelsOn, CorrectBetweenLevelsOff = flag(
        False, "Whether the field is also corrected after each coarser level, and not only at the end."
    )

    def _corrects_between_levels(self) -> bool:
        return self.GetCorrectBetweenLevels()
