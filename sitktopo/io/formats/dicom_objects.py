"""New DICOM registrations, and new identifiers for changed ones."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Linear
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.errors import warn
from sitktopo.io.containers.dicom import is_dicom, read_dataset
from sitktopo.io.containers.text_headers import files_of
from sitktopo.io.formats.base import Deformation, FileOptions, Source
from sitktopo.io.geometry import inverted, matrix_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput
from sitktopo.version import __version__

SPATIAL, DEFORMABLE = "1.2.840.10008.5.1.4.1.1.66.1", "1.2.840.10008.5.1.4.1.1.66.3"
# What a registration shares with its fixed image.
OF_THE_STUDY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
)


def _item(**values: Any) -> Any:
    from pydicom import Dataset

    item: Any = Dataset()
    item.update(values)
    return item


def _decimals(values: Any) -> list[str]:
    from pydicom.valuerep import format_number_as_ds

    return [format_number_as_ds(float(value)) for value in np.ravel(values)]


def _matrix_item(matrix: Array) -> Any:
    is_rigid = np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), rtol=0, atol=1e-6)
    kind = "RIGID" if is_rigid else "AFFINE"
    return _item(FrameOfReferenceTransformationMatrixType=kind, FrameOfReferenceTransformationMatrix=_decimals(matrix))


def _series_of(path: Path | None, name: str) -> list[Any]:
    """An image's DICOM headers, or else one that stands for it."""
    from pydicom.uid import generate_uid

    files = [each for each in (files_of(path) if path else ()) if is_dicom(Source(each).start)]
    headers = [header for each in files if "Rows" in (header := read_dataset(each, pixels=False))]
    if headers and "FrameOfReferenceUID" in headers[0]:
        return headers
    warn(f"With no DICOM series as the {name} image, the registration names a new frame of reference for it.")
    return [_item(FrameOfReferenceUID=generate_uid(), StudyInstanceUID=generate_uid())]


def _references(series: list[Any]) -> list[Any]:
    known = [each for each in series if "SOPInstanceUID" in each]
    return [
        _item(ReferencedSOPClassUID=each.SOPClassUID, ReferencedSOPInstanceUID=each.SOPInstanceUID) for each in known
    ]


def new_registration(content: Deformation, options: FileOptions) -> Any:
    import pydicom

    fixed, moving = map(_series_of, options.image_files, ("fixed", "moving"))
    dataset = _item(
        **{key: fixed[0].get(key, "") for key in (*OF_THE_STUDY, "StudyInstanceUID", "FrameOfReferenceUID")},
        **dict.fromkeys(("ContentDescription", "ContentCreatorName", "PositionReferenceIndicator", "SeriesNumber"), ""),
        SOPClassUID=DEFORMABLE if isinstance(content, sitk.Image) else SPATIAL,
        SpecificCharacterSet="ISO_IR 192",
        Modality="REG",
        InstanceNumber=1,
        ContentLabel="REGISTRATION",
        Manufacturer="sitktopo",
        ManufacturerModelName="sitktopo",
        DeviceSerialNumber="0",
        SoftwareVersions=__version__,
    )
    studies: dict[str, list[Any]] = {}
    for series in (fixed, moving):
        if references := _references(series):
            item = _item(SeriesInstanceUID=series[0].SeriesInstanceUID, ReferencedInstanceSequence=references)
            studies.setdefault(series[0].StudyInstanceUID, []).append(item)
    if own := studies.pop(dataset.StudyInstanceUID, None):
        dataset.ReferencedSeriesSequence = own
    for study, items in studies.items():
        dataset.StudiesContainingOtherReferencedInstancesSequence = [
            _item(StudyInstanceUID=study, ReferencedSeriesSequence=items)
        ]
    if isinstance(content, sitk.Image):
        dataset.DeformableRegistrationSequence = [_grid_item(SimpleItk().grid(content), moving)]
    else:
        linear = TransformInput(content).composite.lead_in
        pairs = (fixed, Linear(np.eye(3), np.zeros(3))), (moving, linear)
        dataset.RegistrationSequence = [_linear_item(*pair) for pair in pairs]
    dataset.preamble, dataset.file_meta = bytes(128), pydicom.dataset.FileMetaDataset()
    dataset.file_meta.update({"FileMetaInformationGroupLength": 0, "FileMetaInformationVersion": b"\0\1"})
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    dataset.file_meta.ImplementationClassUID = pydicom.uid.PYDICOM_IMPLEMENTATION_UID
    return dataset


def _linear_item(series: list[Any], linear: Linear) -> Any:
    matrices = _item(MatrixSequence=[_matrix_item(inverted(matrix_of(linear)))], RegistrationTypeCodeSequence=[])
    return _item(FrameOfReferenceUID=series[0].FrameOfReferenceUID, MatrixRegistrationSequence=[matrices])


def _grid_item(grid: Grid, moving: list[Any]) -> Any:
    nodes = _item(
        ImagePositionPatient=_decimals(grid.origin),
        ImageOrientationPatient=_decimals(np.reshape(grid.direction, (3, 3)).T[:2]),
        GridDimensions=list(grid.size),
        GridResolution=list(grid.spacing),
    )
    return _item(
        SourceFrameOfReferenceUID=moving[0].FrameOfReferenceUID,
        DeformableRegistrationGridSequence=[nodes],
        PreDeformationMatrixRegistrationSequence=[_matrix_item(np.eye(4))],
        PostDeformationMatrixRegistrationSequence=[_matrix_item(np.eye(4))],
        RegistrationTypeCodeSequence=[],
    )


def identify_anew(dataset: Any) -> None:
    """An archive would take an object with the old identifiers for the one that it has."""
    from pydicom.uid import generate_uid

    now = datetime.datetime.now()
    dataset.SOPInstanceUID, dataset.SeriesInstanceUID = generate_uid(), generate_uid()
    dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    for name in ("InstanceCreation", "Content", "Series"):
        dataset.update({f"{name}Date": f"{now:%Y%m%d}", f"{name}Time": f"{now:%H%M%S}"})
    # What was signed or approved is the earlier object.
    for key in ("DigitalSignaturesSequence", "MACParametersSequence", "ReviewDate", "ReviewTime", "ReviewerName"):
        dataset.pop(key, None)
    if "ApprovalStatus" in dataset:
        dataset.ApprovalStatus = "UNAPPROVED"
