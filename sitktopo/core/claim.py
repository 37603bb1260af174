"""What a certificate claims, and how the tool that it is meant for applies a file."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self


@dataclass(frozen=True)
class Claim:
    """That `minimum` < J < `maximum`, which are numbers or images, when fields are interpolated so.

    With no interpolator, it is that of the tool whose file is judged.
    """

    minimum: Any = 0.0
    maximum: Any = math.inf
    interpolator: str | None = None

    @classmethod
    def of(cls, maker: Any) -> Self:
        """What a filter promises of its result, as far as it has bounds and an interpolator."""
        interpolator = maker.GetInterpolator() if hasattr(maker, "GetInterpolator") else None
        if not hasattr(maker, "GetMinimumJacobian"):
            return cls(interpolator=interpolator)
        return cls(maker.GetMinimumJacobian(), maker.GetMaximumJacobian(), interpolator)

    def put_to(self, process: Any) -> Any:
        """That filter, set to prove or to keep this claim."""
        process.SetMinimumJacobian(self.minimum).SetMaximumJacobian(self.maximum)
        return process.SetInterpolator(self.interpolator or "linear")


@dataclass(frozen=True)
class Application:
    """How a tool applies its file."""

    # For messages.
    tool: str = "its own tool"
    # How it interpolates a field, and how it does on a grid that is not the field's, if that differs.
    interpolator: str = "linear"
    on_other_grid: str | None = None
    # Whether its cubic repeats the last position where a node is missing. Slicer's uses a parabola there.
    repeats_edge: bool = False
    # Another interpolator, of another tool that ordinarily reads the same file.
    shared_with: str | None = None
    # What happens beyond the domain: nothing moves, the edge's displacement goes on, or there is no result.
    beyond: Literal["identity", "edge", "undefined"] = "identity"
    # Whether NaN is its ordinary mark of a node with no displacement.
    marks_undefined: bool = False

    def chosen(self, asked: str | None, is_own_grid: bool = True) -> str:
        """The interpolator that was asked for, or else the tool's."""
        return asked or (self.interpolator if is_own_grid else self.on_other_grid or self.interpolator)

    def objection(self, asked: str | None, is_own_grid: bool = True) -> str:
        """A warning if a proof for that interpolator says nothing of this tool, and otherwise nothing."""
        own = self.chosen(None, is_own_grid)
        if asked in (None, own, self.on_other_grid, self.shared_with):
            return ""
        return (
            f"The proof is for {asked} interpolation, but {self.tool} applies this field with {own} interpolation, "
            f"where it may fold. Only the interpolator '{own}' proves it for that tool."
        )
