"""What a series' registration reports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from sitktopo.core.chain import Linear
from sitktopo.report import TopologyReport, certificate_of

# Framewise displacement counts a turn as its arc on a sphere of this radius, in millimetres, as Power et al. do.
HEAD_RADIUS = 50.0


@dataclass(frozen=True)
class FrameMotion:
    """Where the anatomy lies in one frame, relative to the common space. The axes are LPS.

    Attributes:
        trans_x: The shift of the grid's centre towards the left, in millimetres.
        trans_y: The same towards the back.
        trans_z: The same towards the head.
        rot_x: The turn about the x axis through that centre, in radians. It acts first.
        rot_y: The same about y.
        rot_z: The same about z. It acts last, and is the only turn of a 2-D frame.
        framewise_displacement: The six parameters' summed change since the frame before, in millimetres, with turns as
            arcs of 50 mm radius. The first frame has None.
    """

    trans_x: float
    trans_y: float
    trans_z: float
    rot_x: float
    rot_y: float
    rot_z: float
    framewise_displacement: float | None


@dataclass(frozen=True, kw_only=True)
class SeriesReport(TopologyReport):
    """The certificate of all the frames' maps together. Frames count from 0.

    Attributes:
        method: The method's name.
        metric: The metric of each frame's last registration.
        reference: The frame whose space is the common one, or None if that is their mean.
        contrast_changes: Whether the frames were found to differ in contrast.
        frames: Each frame's own `TopologyReport`.
        doubts: Sentences that name a frame, and say why its alignment may be wrong. They are among the warnings too.
        doubted_frames: The numbers of those frames.
        motion: Each frame's `FrameMotion` if the method is "rigid", and otherwise nothing.
        plan: What was chosen for all frames, as plain, versioned data.
    """

    method: str
    metric: str
    reference: int | None
    contrast_changes: bool
    frames: tuple[TopologyReport, ...]
    doubts: tuple[str, ...] = ()
    doubted_frames: tuple[int, ...] = ()
    motion: tuple[FrameMotion, ...] = ()
    plan: dict[str, Any] | None = field(default=None, hash=False)

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "frames": [each.to_dict() for each in self.frames]}

    def lines(self) -> list[tuple[str, str]]:
        space = "their mean" if self.reference is None else f"frame {self.reference}"
        lines = [
            ("series", f"{len(self.frames)} frames, to {space}"),
            ("registration", f"{self.method}, {self.metric}{'; the contrast changes' * self.contrast_changes}"),
        ]
        if steps := [each.framewise_displacement or 0.0 for each in self.motion[1:]]:
            largest = f"largest {max(steps):.3f}, at frame {np.argmax(steps) + 1}"
            lines.append(("framewise, mm", f"mean {math.fsum(steps) / len(steps):.3f}, {largest}"))
        if self.doubted_frames:
            lines.append(("frames in doubt", ", ".join(map(str, self.doubted_frames))))
        return lines + super().lines()


def together(reports: Sequence[TopologyReport]) -> TopologyReport:
    """What holds for all of these certified maps."""
    lows, highs = zip(*(each.jacobian_range for each in reports), strict=True)
    return replace(
        certificate_of(reports[0]),
        jacobian_range=(min(lows), max(highs)),
        judged_cells=sum(each.judged_cells for each in reports),
        one_to_one=all(each.one_to_one for each in reports),
        rim=min((each.rim for each in reports if each.rim), key=lambda rim: rim.least_jacobian, default=None),
        parts=(),
    )


def motion_of(maps: Sequence[Linear], centre: NDArray[np.float64]) -> tuple[FrameMotion, ...]:
    count = len(centre)
    turns, shifts = np.tile(np.eye(3), (len(maps), 1, 1)), np.zeros((len(maps), 3))
    for turn, shift, each in zip(turns, shifts, maps, strict=True):
        turn[:count, :count], shift[:count] = each.matrix, each.matrix @ centre + each.offset - centre
    angles = Rotation.from_matrix(turns).as_euler("xyz")
    arcs = HEAD_RADIUS * np.diff(np.unwrap(angles, axis=0), axis=0)
    steps: list[Any] = [None]
    steps += np.abs(np.hstack([np.diff(shifts, axis=0), arcs])).sum(axis=1).tolist()
    rows: list[list[Any]] = (np.hstack([shifts, angles]) + 0.0).tolist()
    return tuple(FrameMotion(*[*row, step]) for row, step in zip(rows, steps, strict=True))
