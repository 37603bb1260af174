"""What identifies an image in DICOM: its frame of reference, its instances and its study."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sitktopo.errors import warn
from sitktopo.io.containers.dicom import is_dicom_file, read_dataset
from sitktopo.io.reading import reading

# What a registration shares with its fixed image.
OF_THE_STUDY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
)


class Instance(NamedTuple):
    """The UIDs of one file. Those that are not known are empty."""

    sop_class: str
    series: str = ""
    study: str = ""


@dataclass(frozen=True)
class Series:
    """`name` is for messages, and `instances` are by their UIDs."""

    name: str
    frame: str
    instances: Mapping[str, Instance] = field(default_factory=dict)
    study: Mapping[str, str] = field(default_factory=dict)


def text_of(dataset: Any, key: str) -> str:
    return str(dataset.get(key) or "")


def study_of(dataset: Any) -> dict[str, str]:
    return {key: text_of(dataset, key) for key in OF_THE_STUDY}


def series_at(path: Path | None) -> Series | None:
    """Of a DICOM image, a dose or a folder of slices. None for any other file, and where no frame is named."""
    headers = []
    for each in sorted(path.iterdir()) if path and path.is_dir() else filter(None, [path]):
        if is_dicom_file(each):
            with reading(each):
                if "Rows" in (header := read_dataset(each, pixels=False)) and header.get("FrameOfReferenceUID"):
                    instance = (text_of(header, f"{key}UID") for key in ("SOPClass", "SeriesInstance", "StudyInstance"))
                    own = {text_of(header, "SOPInstanceUID"): Instance(*instance)}
                    headers.append(Series(str(path), text_of(header, "FrameOfReferenceUID"), own, study_of(header)))
    if not headers:
        return None
    instances = {uid: instance for each in headers for uid, instance in each.instances.items() if uid}
    return Series(str(path), headers[0].frame, instances, headers[0].study)


def identifying(source: Path, moving: Path | None) -> Path:
    """The file that says where `source` lies. A moving series can tell more than a dose or a mask that lies on it."""
    if moving is None or not (own := series_at(source)):
        return moving or source
    if (other := series_at(moving)) and other.frame != own.frame:
        warn(f"{source} and {moving} lie in different frames of reference, and that of {source} counts.")
    return moving if other and other.frame == own.frame else source
