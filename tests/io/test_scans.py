"""Scans give their real values in their real places, or a refusal that names the cause."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset

import sitktopo as topo
from fields import array_of, image_of, pushed_node
from programs import oblique, ours, points_of
from sitktopo.io.containers.dicom import write_dataset
from sitktopo.io.geometry import FLIP, matrix_of
from sitktopo.io.images import read_image
from sitktopo.toolkits.simple_itk import SimpleItk

GRID = oblique((7, 6, 5), (1, 1.5, 2.5), (20, -10, 30))
VALUES = np.random.default_rng(0).integers(0, 900, (5, 6, 7), np.uint16)
AFFINE = FLIP @ matrix_of(SimpleItk().grid(GRID))
AXES = np.reshape(GRID.GetDirection(), (3, 3)).T[:2].ravel().round(9).tolist()
IN_PLANE = {"ImageOrientationPatient": AXES, "PixelSpacing": [1.5, 1]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def item(**values):
    made = Dataset()
    made.update(values)
    return made


def position(k):
    return {"ImagePositionPatient": points_of(GRID)[k, 0, 0].round(6).tolist()}


def save_dicom(name, kind, pixels, number=0, **values):
    made = item(SOPClassUID=f"1.2.840.10008.5.1.4.1.1.{kind}", SOPInstanceUID=f"2.25.1{number}", **values)
    made.update({"Rows": 6, "Columns": 7, "SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2"})
    made.update({"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 0})
    made.update({"SeriesInstanceUID": "2.25.2", "PixelData": pixels.tobytes()})
    made.preamble, made.file_meta = bytes(128), FileMetaDataset()
    made.file_meta.update({"TransferSyntaxUID": "1.2.840.10008.1.2.1", "MediaStorageSOPClassUID": made.SOPClassUID})
    write_dataset(path := Path(name), made)
    return path


def enhanced(order):
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXES)],
        PixelMeasuresSequence=[item(PixelSpacing=[1.5, 1])],
    )
    frames = [
        item(
            PlanePositionSequence=[item(**position(k))],
            PixelValueTransformationSequence=[item(RescaleSlope=k + 0.5, RescaleIntercept=-7)],
        )
        for k in order
    ]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
    return save_dicom("frames.dcm", "4.1", VALUES[order], NumberOfFrames=len(order), **groups)


def dose(offsets):
    planes = {"NumberOfFrames": 5, "GridFrameOffsetVector": offsets, **position(0), **IN_PLANE}
    return save_dicom("dose.dcm", "481.2", VALUES, DoseGridScaling=0.002, **planes)


def assert_holds(path, values, within=1e-4):
    image = read_image(Path(path))
    assert array_of(image) == pytest.approx(values, rel=1e-6)
    assert points_of(image) == pytest.approx(points_of(GRID), abs=within)


def test_each_slice_has_its_own_slope():
    Path("pet").mkdir()
    slopes = [1, 0.25, 0.003, 40, 2]
    for k, slope in enumerate(slopes):
        save_dicom(
            f"pet/{-k % 5}", "128", VALUES[k], k, RescaleSlope=slope, RescaleIntercept=0, **position(k), **IN_PLANE
        )
    assert_holds("pet", VALUES * np.reshape(slopes, (5, 1, 1)))


def test_frames_go_where_their_positions_say():
    assert_holds(enhanced([3, 0, 4, 1, 2]), VALUES * (np.arange(5)[:, None, None] + 0.5) - 7)


def test_compressed_frames_too():
    import pydicom

    dataset = pydicom.dcmread(dose([0, 2.5, 5, 7.5, 10]))
    dataset.compress(pydicom.uid.RLELossless)
    write_dataset(Path("packed.dcm"), dataset)
    assert_holds("packed.dcm", VALUES * 0.002)


@pytest.mark.parametrize("first", [0, -40])
def test_a_dose_is_in_gray(first):
    assert_holds(dose([first + 2.5 * k for k in range(5)]), VALUES * 0.002)


def test_frames_that_make_no_grid_are_refused_for_that():
    for path, cause in ((enhanced([0, 1, 0, 1]), "one place"), (dose([0, 2, 4, 8, 12]), "unevenly")):
        with pytest.raises(topo.InputError, match=cause):
            read_image(path)


def test_a_dicom_file_cut_anywhere_is_refused():
    whole = (path := enhanced([0, 1])).read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(topo.InputError):
            read_image(path)


def save_nifti(values, sform=AFFINE, codes=(1, 1), kind=nibabel.Nifti1Image):
    nifti = kind(values.T, None)
    nifti.set_qform(AFFINE, codes[0])
    nifti.set_sform(sform, codes[1])
    nibabel.save(nifti, path := Path("scan.nii"))
    return path


def test_nifti_2_and_mgz():
    assert_holds(save_nifti(VALUES, kind=nibabel.Nifti2Image), VALUES)
    nibabel.save(nibabel.MGHImage(VALUES.T.astype(np.int16), AFFINE), "scan.mgz")
    assert_holds("scan.mgz", VALUES)


@pytest.mark.parametrize("codes", [(1, 1), (1, 2)])
def test_forms_that_disagree_are_named_and_place_a_slice_as_itk_places_its_volume(codes):
    sform = nibabel.affines.from_matvec(np.eye(3), (20, 0, 0)) @ AFFINE
    expected = sitk.ReadImage(save_nifti(VALUES, sform, codes)).GetOrigin()
    for values in (VALUES, VALUES[:1]):
        with pytest.warns(UserWarning, match="qform and the sform"):
            assert read_image(save_nifti(values, sform, codes)).GetOrigin() == pytest.approx(expected)


def test_a_slight_skew_is_read_and_a_shear_is_named():
    def sheared(amount):
        return save_nifti(VALUES, AFFINE @ (np.eye(4) + amount * np.eye(4, k=1) * [1, 1, 0, 0]), (0, 2))

    assert_holds(sheared(4e-4), VALUES, within=0.01)
    with pytest.raises(topo.InputError, match="sheared"):
        read_image(sheared(0.1))


def test_a_slice_keeps_its_plane():
    assert points_of(read_image(save_nifti(VALUES[0]))) == pytest.approx(points_of(GRID)[:1], abs=1e-4)


def test_labels_that_were_stored_with_a_slope_are_whole():
    labels = np.array([0, 1, 7, 1003])[VALUES % 4]
    nibabel.save(nibabel.Nifti1Image(labels.T.astype(float), AFFINE, dtype=np.int16), "labels.nii")
    assert np.array_equal(array_of(read_image(Path("labels.nii"), labels=True)), labels)


@pytest.mark.parametrize("order", ["RAS", "SPL", "AIR"])
def test_a_mask_may_store_its_voxels_in_another_order(order):
    field, near = pushed_node(), np.zeros((10, 11, 12), np.uint8)
    near[3:8, 3:8, 3:8] = 1
    for mask, certified in ((near, False), (1 - near, True)):
        turned = sitk.DICOMOrient(image_of(mask, field, vector=False), order)
        assert topo.TopologyCertificationFilter().SetMask(turned).Execute(field).certified == certified


def shift_by_one_voxel():
    sitk.WriteImage(image_of(np.ones((5, 6, 7, 1)) * (AFFINE[:3, 0] * [-1, -1, 1]), GRID), "shift.mha")


def test_a_series_is_warped_volume_by_volume_and_filled():
    shift_by_one_voxel()
    series = nibabel.Nifti1Image(np.stack([VALUES.T, 2 * VALUES.T], axis=-1), AFFINE)
    series.header["pixdim"][4] = 1.75
    nibabel.save(series, "bold.nii")
    ours("apply shift.mha bold.nii --fill -1000 -o out.nii")
    out = nibabel.load("out.nii")
    assert out.get_fdata()[:-1] == pytest.approx(series.get_fdata()[1:], abs=0.05)
    assert (out.get_fdata()[-1] == -1000).all() and out.header["pixdim"][4] == 1.75
    assert "no value -1000" in ours("apply shift.mha bold.nii --labels --fill -1000 -o out.nii", 2).stderr


def test_nan_stays_local_under_cubic_interpolation():
    shift_by_one_voxel()
    values = VALUES.astype(np.float32)
    values[0, 0, 1] = np.nan
    ours(f"apply shift.mha {save_nifti(values)} --interpolation cubic -o out.mha")
    out = array_of(sitk.ReadImage("out.mha"))
    assert np.isnan(out[0, 0, 0]) and out[2:, :, :-1] == pytest.approx(values[2:, :, 1:], abs=0.05)


def test_segments_keep_their_names_and_layers():
    shift_by_one_voxel()
    layers = np.stack([VALUES % 3, VALUES % 2], axis=-1).astype(np.uint8)
    segmentation = image_of(layers, GRID)
    for key, value in (("ID", "a"), ("Name", "liver"), ("Layer", "1"), ("Extent", "1 2 1 2 1 2")):
        segmentation.SetMetaData(f"Segment0_{key}", value)
    sitk.WriteImage(segmentation, "in.seg.nrrd")
    ours("apply shift.mha in.seg.nrrd -o out.seg.nrrd")
    out = sitk.ReadImage("out.seg.nrrd")
    assert (out["Segment0_Name"], out["Segment0_Extent"]) == ("liver", "0 6 0 5 0 4")
    assert np.array_equal(array_of(out)[:, :, :-1], layers[:, :, 1:])


def test_our_own_colour_output_is_read():
    shift_by_one_voxel()
    colours = np.stack([VALUES % n for n in (250, 100, 7)], axis=-1).astype(np.uint8)
    sitk.WriteImage(image_of(colours, GRID), "colour.mha")
    ours("apply shift.mha colour.mha --interpolation nearest -o once.nii")
    ours("apply shift.mha once.nii --interpolation nearest -o twice.mha")
    assert np.array_equal(array_of(sitk.ReadImage("twice.mha"))[:, :, :-2], colours[:, :, 2:])


def test_a_colour_picture_stays_flat_in_nifti():
    sitk.WriteImage(picture := image_of(VALUES[:3].T.astype(np.uint8)), "picture.nii")
    assert np.array_equal(array_of(read_image(Path("picture.nii"))), array_of(picture))


@pytest.mark.parametrize("size", [(1, 6, 7), (6, 1, 7), (6, 7, 1)])
def test_the_field_of_a_slice_in_any_plane_is_read_back(size):
    topo.WriteField(sitk.Image(size, sitk.sitkVectorFloat32, 3), "slice.nii")
    assert topo.ReadField("slice.nii").GetSize() == size
