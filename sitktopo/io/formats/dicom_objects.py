"""New DICOM registrations, and new identifiers for changed ones."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Linear
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.errors import warn
from sitktopo.io.containers.dicom import complete_meta
from sitktopo.io.containers.dicom_series import OF_THE_STUDY, Instance, Series, series_at
from sitktopo.io.formats.base import Deformation, FileOptions
from sitktopo.io.formats.dicom_items import DEFORMABLE, DOSE, SEQUENCES, SPATIAL, Item, instances_in
from sitktopo.io.geometry import inverted, matrix_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput
from sitktopo.version import __version__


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


def series_given(options: FileOptions) -> list[Series | None]:
    """The fixed and the moving one, as far as they are known."""
    return [series_at(path) or known for path, known in zip(options.image_files, options.series, strict=True)]


def _framed(series: Series | None, name: str) -> Series:
    from pydicom.uid import generate_uid

    if series and series.frame:
        return series
    warn(f"With no DICOM series as the {name} image, the registration names a new frame of reference for it.")
    return Series(name, generate_uid())


def _references(instances: Mapping[str, Instance]) -> list[Any]:
    return [
        _item(ReferencedSOPClassUID=each.sop_class, ReferencedSOPInstanceUID=uid) for uid, each in instances.items()
    ]


def _images_of(series: Series) -> dict[str, Any]:
    """The sequence by which an item tells its series from others in the same frame."""
    images = {uid: each for uid, each in series.instances.items() if each.sop_class != DOSE}
    return {"ReferencedImageSequence": _references(images)} if images else {}


def _refer_to(dataset: Any, instances: Mapping[str, Instance]) -> None:
    """By study and series."""
    studies: dict[str, dict[str, dict[str, Instance]]] = {}
    for uid, each in instances.items():
        if each.series:
            studies.setdefault(each.study or dataset.StudyInstanceUID, {}).setdefault(each.series, {})[uid] = each
    items = {
        study: [_item(SeriesInstanceUID=uid, ReferencedInstanceSequence=_references(own)) for uid, own in every.items()]
        for study, every in studies.items()
    }
    own = items.pop(dataset.get("StudyInstanceUID"), None)
    others = [_item(StudyInstanceUID=study, ReferencedSeriesSequence=series) for study, series in items.items()]
    for key, value in ("ReferencedSeriesSequence", own), ("StudiesContainingOtherReferencedInstancesSequence", others):
        dataset.pop(key, None)
        if value:
            dataset.update({key: value})


def drop_items(dataset: Any, items: list[Item]) -> None:
    """With the references to their images."""
    element, numbers = dataset[SEQUENCES[dataset.SOPClassUID]], {item.number for item in items}
    element.value = [entry for number, entry in enumerate(element.value) if number not in numbers]
    kept = {
        each.ReferencedSOPInstanceUID for entry in element.value for each in entry.get("ReferencedImageSequence") or ()
    }
    gone = {uid for item in items for uid in item.series.instances} - kept
    _refer_to(dataset, {uid: each for uid, each in instances_in(dataset).items() if uid not in gone})


def new_registration(content: Deformation, options: FileOptions) -> Any:
    from pydicom.uid import ExplicitVRLittleEndian, generate_uid

    fixed, moving = map(_framed, series_given(options), ("fixed", "moving"))
    dataset = _item(
        **{key: fixed.study.get(key, "") for key in OF_THE_STUDY},
        FrameOfReferenceUID=fixed.frame,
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
    dataset.StudyInstanceUID = dataset.StudyInstanceUID or generate_uid()
    _refer_to(dataset, {**fixed.instances, **moving.instances})
    if isinstance(content, sitk.Image):
        dataset.DeformableRegistrationSequence = [_grid_item(SimpleItk().grid(content), moving)]
    else:
        linear = TransformInput(content).composite.lead_in
        pairs = (fixed, Linear(np.eye(3), np.zeros(3))), (moving, linear)
        dataset.RegistrationSequence = [_linear_item(*pair) for pair in pairs]
    complete_meta(dataset, ExplicitVRLittleEndian)
    return dataset


def _linear_item(series: Series, linear: Linear) -> Any:
    matrices = _item(MatrixSequence=[_matrix_item(inverted(matrix_of(linear)))], RegistrationTypeCodeSequence=[])
    return _item(FrameOfReferenceUID=series.frame, MatrixRegistrationSequence=[matrices], **_images_of(series))


def _grid_item(grid: Grid, moving: Series) -> Any:
    nodes = _item(
        ImagePositionPatient=_decimals(grid.origin),
        ImageOrientationPatient=_decimals(np.reshape(grid.direction, (3, 3)).T[:2]),
        GridDimensions=list(grid.size),
        GridResolution=list(grid.spacing),
    )
    return _item(
        SourceFrameOfReferenceUID=moving.frame,
        **_images_of(moving),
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
