"""Small DICOM series, doses and registrations, written with pydicom alone. Arrays are indexed z, y, x."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_dataset

CT, ENHANCED_CT, DOSE, SPATIAL, DEFORMABLE = (
    f"1.2.840.10008.5.1.4.1.1.{end}" for end in ("2", "2.1", "481.2", "66.1", "66.3")
)
IMPLICIT, EXPLICIT, BIG = "1.2.840.10008.1.2", "1.2.840.10008.1.2.1", "1.2.840.10008.1.2.2"
STEP, AXES = 2, [1, 0, 0, 0, 1, 0]


def item(**values):
    made = pydicom.Dataset()
    made.update(values)
    return made


def _encoded(dataset, syntax):
    stream = DicomBytesIO()
    stream.is_implicit_VR, stream.is_little_endian = syntax == IMPLICIT, syntax != BIG
    write_dataset(stream, dataset)
    return stream.getvalue()


def encoded(dataset, syntax=EXPLICIT, head="whole"):
    """Before the data set comes the "whole" head, the "meta" information with no preamble, or "none"."""
    meta = _encoded(
        item(
            FileMetaInformationVersion=b"\0\1",
            MediaStorageSOPClassUID=dataset.SOPClassUID,
            MediaStorageSOPInstanceUID=dataset.SOPInstanceUID,
            TransferSyntaxUID=syntax,
        ),
        EXPLICIT,
    )
    meta = _encoded(item(FileMetaInformationGroupLength=len(meta)), EXPLICIT) + meta
    return {"whole": bytes(128) + b"DICM" + meta, "meta": meta, "none": b""}[head] + _encoded(dataset, syntax)


def save(name, dataset, **how):
    Path(name).write_bytes(encoded(dataset, **how))


def _image(kind, uid, series, frame, pixels, **more):
    return item(
        SOPClassUID=kind,
        SOPInstanceUID=uid,
        StudyInstanceUID="2.25.1",
        SeriesInstanceUID=f"2.25.{series}",
        FrameOfReferenceUID=f"2.25.{frame}",
        Rows=pixels.shape[-2],
        Columns=pixels.shape[-1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        **dict.fromkeys(("BitsAllocated", "BitsStored"), 16),
        HighBit=15,
        PixelRepresentation=0,
        PixelData=pixels.astype("<u2").tobytes(),
        **more,
    )


def _place(z):
    return {"ImagePositionPatient": [0, 0, STEP * z], "ImageOrientationPatient": AXES, "PixelSpacing": [STEP] * 2}


def slice_uids(series, count):
    return [f"2.25.{series}{z:02}" for z in range(count)]


def write_series(folder, voxels, series, frame, **how):
    Path(folder).mkdir()
    for z, (uid, plane) in enumerate(zip(slice_uids(series, len(voxels)), voxels, strict=True)):
        save(f"{folder}/IM{z}", _image(CT, uid, series, frame, plane, Modality="CT", **_place(z)), **how)


def dose(voxels, frame):
    planes = {"NumberOfFrames": len(voxels), "GridFrameOffsetVector": [STEP * z for z in range(len(voxels))]}
    return _image(DOSE, "2.25.80", 81, frame, voxels, Modality="RTDOSE", DoseGridScaling=1, **planes, **_place(0))


def enhanced(voxels):
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXES)],
        PixelMeasuresSequence=[item(PixelSpacing=[STEP] * 2, SliceThickness=STEP)],
        PixelValueTransformationSequence=[item(RescaleSlope=2, RescaleIntercept=-3)],
    )
    own = [item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, STEP * z])]) for z in range(len(voxels))]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": own}
    return _image(ENHANCED_CT, "2.25.82", 83, 7, voxels, Modality="CT", NumberOfFrames=len(voxels), **groups)


def matrix_item(shift=(0, 0, 0), scales=(1, 1, 1)):
    matrix = np.diag([*scales, 1.0])
    matrix[:3, 3] = shift
    return item(FrameOfReferenceTransformationMatrix=matrix.ravel().tolist())


def _listing(uids):
    return [item(ReferencedSOPClassUID=CT, ReferencedSOPInstanceUID=uid) for uid in uids]


def spatial_item(frame, shift, images=()):
    """`shift` leads from the item's frame into the object's."""
    return item(
        FrameOfReferenceUID=f"2.25.{frame}",
        MatrixRegistrationSequence=[item(MatrixSequence=[matrix_item(shift)])],
        ReferencedImageSequence=_listing(images),
    )


def deformable_item(frame, vectors=None, images=(), **matrix):
    """`vectors` lead from the object's frame into the item's."""
    made = item(SourceFrameOfReferenceUID=f"2.25.{frame}", ReferencedImageSequence=_listing(images))
    if matrix:
        made.PreDeformationMatrixRegistrationSequence = [matrix_item(**matrix)]
    if vectors is not None:
        grid = item(ImagePositionPatient=[0, 0, 0], ImageOrientationPatient=AXES, GridResolution=[float(STEP)] * 3)
        grid.GridDimensions, grid.VectorGridData = list(vectors.shape[2::-1]), vectors.astype("<f4").tobytes()
        made.DeformableRegistrationGridSequence = [grid]
    return made


def registration(frame, *items):
    is_spatial = "MatrixRegistrationSequence" in items[0]
    return item(
        SOPClassUID=SPATIAL if is_spatial else DEFORMABLE,
        SOPInstanceUID="2.25.90",
        Modality="REG",
        StudyInstanceUID="2.25.1",
        FrameOfReferenceUID=f"2.25.{frame}",
        **{"RegistrationSequence" if is_spatial else "DeformableRegistrationSequence": list(items)},
    )
