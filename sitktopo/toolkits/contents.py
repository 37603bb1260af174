"""What an image's values are, where its pixel type doesn't tell. Notes travel in its metadata, but into no file."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum

import SimpleITK as sitk

from sitktopo.toolkits.types import Image


class Note(StrEnum):
    # Its components are symmetric matrices, laid out as toolkits/tensors.py says. The value is their kind in NRRD.
    tensors = "sitktopo_tensors"
    # Its components are a microscope's channels, and not colours.
    channels = "sitktopo_channels"
    # It is a series of 2-D pictures, each held as a volume of one slice.
    planes = "sitktopo_planes"
    # Its file states a voxel size, and not a printer's dpi.
    calibrated = "sitktopo_calibrated"
    # Its floats were blended from whole numbers. The value names their type.
    blended = "sitktopo_blended"


def note_of(image: Image, note: Note) -> str:
    """Empty if it has none."""
    return (
        str(image.GetMetaData(note.value)) if isinstance(image, sitk.Image) and image.HasMetaDataKey(note.value) else ""
    )


def notes_of(image: sitk.Image) -> dict[Note, str]:
    return {note: value for note in Note if (value := note_of(image, note))}


def noted(image: sitk.Image, notes: dict[Note, str] | dict[Note, bool]) -> sitk.Image:
    """The same image, with those of the notes that aren't empty or false."""
    for note, value in notes.items():
        if value:
            image.SetMetaData(note.value, str(value))
    return image


def is_calibrated(image: sitk.Image) -> bool:
    return bool(note_of(image, Note.calibrated))


@contextmanager
def without_notes(image: sitk.Image) -> Iterator[sitk.Image]:
    """For ITK's writers, which store all metadata. A copy would double the memory."""
    notes = notes_of(image)
    for note in notes:
        image.EraseMetaData(note.value)
    try:
        yield image
    finally:
        noted(image, notes)
