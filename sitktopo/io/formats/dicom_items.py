"""The items of a DICOM registration, and the two of them that a pair of images calls for."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from sitktopo.core.spline import Array
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.dicom_series import Instance, Series, study_of, text_of
from sitktopo.io.geometry import inverted, linear_from, matrix_of

SPATIAL, DEFORMABLE = "1.2.840.10008.5.1.4.1.1.66.1", "1.2.840.10008.5.1.4.1.1.66.3"
SEQUENCES = {SPATIAL: "RegistrationSequence", DEFORMABLE: "DeformableRegistrationSequence"}
# An item lists images alone, and never a dose.
DOSE = "1.2.840.10008.5.1.4.1.1.481.2"
MOST_NAMED = 5
REGARDLESS = "To use it regardless, convert it to .h5 first, with no images named."


@dataclass(frozen=True, eq=False)
class Item:
    """The way from the object's own frame of reference to a series: x goes to after(before(x) + the grid's vector).

    `number` is its place in the object's sequence. That of the object's own images, which need no item, is None.
    """

    series: Series
    before: Array
    after: Array
    nodes: Any = None
    number: int | None = None

    @property
    def matrix(self) -> Array:
        return self.after @ self.before

    @property
    def is_identity(self) -> bool:
        return self.nodes is None and np.allclose(self.matrix, np.eye(4), rtol=0, atol=1e-9)

    def lists(self, series: Series) -> bool:
        return not self.series.instances.keys().isdisjoint(series.instances)


class Items:
    """Those of one object. `own` stands for the images in its own frame of reference."""

    def __init__(self, dataset: Any) -> None:
        known, frame = instances_in(dataset), text_of(dataset, "FrameOfReferenceUID")
        entries = dataset.get(SEQUENCES[dataset.SOPClassUID]) or ()
        self.stored = [_item_of(dataset, entry, number, known) for number, entry in enumerate(entries)]
        if not self.stored:
            raise EOFError("it holds no registration")
        listed = {uid for item in self.stored for uid in item.series.instances}
        # An item that lists no images may be that of any which the object refers to.
        all_listed = all(item.series.instances or self._stays(item, frame) for item in self.stored)
        rest = {uid: each for uid, each in known.items() if all_listed and uid not in listed}
        self.own = Item(Series("its own images", frame, rest, study_of(dataset)), np.eye(4), np.eye(4))
        self.others = [item for item in self.stored if not self._stays(item, frame)]

    @staticmethod
    def _stays(item: Item, frame: str) -> bool:
        return item.is_identity and item.series.frame in (frame, "")

    def between(self, fixed: Series | None, moving: Series | None) -> tuple[Item, Item]:
        """The items of these two. Where one is not known, it is on the object's other side."""
        starts, ends = self._matching(fixed), self._matching(moving)
        # In doubt, the object leads the way in which it is stored.
        start = self.own if fixed is None or self._has_own(starts) else self._only(starts, fixed)
        if moving is None:
            end = self._only(self.others, None) if start is self.own else self.own
        elif choices := [item for item in ends if item in self.others and item is not start]:
            end = self._only(choices, moving)
        elif start is not self.own and self._has_own(ends):
            end = self.own
        elif fixed is None:
            start, end = self._only(self.others, None), self.own
        elif not self.others:
            end = self.own
        elif start is not self.own and fixed.frame == self.own.series.frame == start.series.frame:
            start, end = self.own, start
        else:
            raise InputError(
                f"By their frames of reference and images, {fixed.name} and {moving.name} are on the same side of it, "
                f"so it doesn't lead from one to the other. It registers {self._named(self.others)} to "
                f"{self.own.series.frame}. Give the image of the other side as the reference."
            )
        for series, item in (fixed, start), (moving, end):
            self._warn_of_stranger(series, item)
        return start, end

    def series_of(self, item: Item) -> Series:
        """The images of the object's own side may be listed in an item that moves nothing."""
        still = [each for each in self.stored if each not in self.others and each.series.instances]
        return still[0].series if item is self.own and still else item.series

    def _has_own(self, items: list[Item]) -> bool:
        return any(item not in self.others for item in items)

    def _matching(self, series: Series | None) -> list[Item]:
        if series is None:
            return []
        in_frame = [item for item in (self.own, *self.stored) if item.series.frame == series.frame]
        unplaced = [item for item in self.stored if not item.series.frame]
        if found := [item for item in in_frame + unplaced if item.lists(series)] or in_frame:
            return found
        # An object that names no frame contradicts none.
        if unnamed := [item for item in (self.own, *unplaced) if not item.series.frame and not item.series.instances]:
            return unnamed
        raise InputError(
            f"{series.name} lies in the frame of reference {series.frame[:64]}, and the registration is between "
            f"others: {self._named([self.own, *self.others])}. It was made for other images. {REGARDLESS}"
        )

    def _only(self, items: list[Item], series: Series | None) -> Item:
        # With no image to go by, an item that moves nothing has nothing to judge or to apply.
        choices = items if series else [item for item in items if not item.is_identity] or items[:1] or [self.own]
        if len(choices) > 1:
            advice = (
                f"{series.name} could be any of them, by its frame of reference and its images."
                if series
                else "Its frames of reference can't tell which is meant."
            )
            raise InputError(
                f"It registers {len(choices)} images to its own frame of reference: {self._named(choices)}. {advice} "
                "Name the DICOM series of one as the moving image, or export one pair by itself."
            )
        return choices[0]

    def _warn_of_stranger(self, series: Series | None, item: Item) -> None:
        """Within one frame, only the lists of images say which series an item is for."""
        if series is None or any(each.sop_class == DOSE for each in series.instances.values()):
            return
        rivals = [each for each in (self.own, *self.others) if each.series.frame == series.frame]
        listed = self.series_of(item).instances
        if len(rivals) > 1 and listed and not any(each.lists(series) for each in (self.own, *self.stored)):
            warn(
                f"The registration is between series of one frame of reference, and lists other images than those of "
                f"{series.name}. It is used all the same."
            )

    @staticmethod
    def _named(items: list[Item]) -> str:
        def name(series: Series) -> str:
            known = next((each.series for each in series.instances.values() if each.series), "")
            return (series.frame[:64] or "an unnamed frame") + f" (series {known[:64]})" * bool(known)

        return ", ".join([name(item.series) for item in items[:MOST_NAMED]] + ["others"] * (len(items) > MOST_NAMED))


def instances_in(dataset: Any) -> dict[str, Instance]:
    """All that the object refers to, in its own study and in others."""
    return {
        text_of(each, "ReferencedSOPInstanceUID"): Instance(
            text_of(each, "ReferencedSOPClassUID"),
            text_of(series, "SeriesInstanceUID"),
            text_of(study, "StudyInstanceUID"),
        )
        for study in (dataset, *(dataset.get("StudiesContainingOtherReferencedInstancesSequence") or ()))
        for series in study.get("ReferencedSeriesSequence") or ()
        for each in series.get("ReferencedInstanceSequence") or ()
    }


def _item_of(dataset: Any, entry: Any, number: int, known: dict[str, Instance]) -> Item:
    images = {
        uid: known.get(uid) or Instance(text_of(each, "ReferencedSOPClassUID"))
        for each in entry.get("ReferencedImageSequence") or ()
        if (uid := text_of(each, "ReferencedSOPInstanceUID"))
    }
    is_spatial, study = dataset.SOPClassUID == SPATIAL, study_of(dataset)
    named = next((each.study for each in images.values() if each.study), study["StudyInstanceUID"])
    if named != study["StudyInstanceUID"]:
        study = {key: value for key, value in study.items() if key.startswith("Patient")} | {"StudyInstanceUID": named}
    frame = text_of(entry, "FrameOfReferenceUID" if is_spatial else "SourceFrameOfReferenceUID")
    series = Series("the image to which the file before it leads", frame, images, study)
    if is_spatial:
        # Unlike a deformable item, it leads into the object's own frame.
        (matrices,) = entry.MatrixRegistrationSequence
        return Item(series, inverted(_product(matrices.MatrixSequence)), np.eye(4), None, number)
    before, after = (
        _product(entry.get(f"{end}DeformationMatrixRegistrationSequence") or ()) for end in ("Pre", "Post")
    )
    (nodes,) = entry.get("DeformableRegistrationGridSequence") or [None]
    if nodes is not None and len(data := nodes.VectorGridData) != 12 * math.prod(size := tuple(nodes.GridDimensions)):
        raise EOFError(f"it has {len(data):,} bytes for a grid of size {size}")
    return Item(series, before, after, nodes, number)


def _product(items: Any) -> Array:
    """The first acts first."""
    matrices = [np.array(item.FrameOfReferenceTransformationMatrix, float).reshape(4, 4) for item in items]
    return reduce(lambda inner, outer: matrix_of(linear_from(outer)) @ inner, matrices, np.eye(4))
