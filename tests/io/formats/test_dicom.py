"""DICOM means what its identifiers say. The right answers are shifts by whole voxels."""

import warnings
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import sitktopo as topo
from commands import run
from dicom_files import (
    BIG,
    EXPLICIT,
    IMPLICIT,
    STEP,
    deformable_item,
    dose,
    registration,
    save,
    slice_uids,
    spatial_item,
    write_series,
)
from programs import call
from sitktopo.io.images import read_image

SHAPE = (6, 8, 12)
VOXELS = np.random.default_rng(0).integers(100, 1000, SHAPE)
# By folder: its series and its frame of reference.
SERIES = {"own": (20, 7), "other": (21, 8), "third": (22, 9), "phase1": (23, 7), "phase2": (24, 7)}
either_kind = pytest.mark.parametrize("kind", ["spatial", "deformable"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, numbers in SERIES.items():
        write_series(name, VOXELS, *numbers)


def shifting(voxels):
    return np.zeros((*SHAPE, 3)) + np.array([STEP * voxels, 0, 0])


def leading_to(kind, name, voxels):
    """The item by which a point of the object's own frame goes so many voxels along x into that series."""
    series, frame = SERIES[name]
    images = slice_uids(series, SHAPE[0]) if frame == 7 else ()
    if kind == "spatial":
        return spatial_item(frame, (-STEP * voxels, 0, 0), images)
    return deformable_item(frame, shifting(voxels), images)


def write_registration(kind, name="reg.dcm", **shifts):
    save(name, registration(7, *(leading_to(kind, *each) for each in shifts.items())))


def succeeds(words):
    result = run(words)
    assert result.exit_code == 0, result.stderr
    return result


def shift_of(words):
    """By how many voxels along x `apply` pulls the image."""
    succeeds(f"apply {words} -o out.mha")
    found = sitk.GetArrayFromImage(sitk.ReadImage("out.mha"))[1:-1, 1:-1, 4:-4].astype(float)
    (shift,) = (n for n in range(-3, 4) if np.abs(found - np.roll(VOXELS, -n, 2)[1:-1, 1:-1, 4:-4]).max() < 1.5)
    return shift


def refusal(words):
    result = run(words)
    assert result.exit_code == 2 and "damaged" not in result.stderr
    return " ".join(result.stderr.split())


@either_kind
@pytest.mark.parametrize("moving", ["other", "phase1"])
def test_the_images_give_the_direction(kind, moving):
    write_registration(kind, **{moving: 2})
    assert shift_of(f"reg.dcm {moving} --reference own") == 2
    assert shift_of(f"reg.dcm own --reference {moving}") == -2


@either_kind
def test_a_dose_goes_by_its_frame(kind):
    write_registration(kind, other=1)
    for frame in (7, 8, 9):
        save(f"{frame}.dcm", dose(VOXELS, frame))
    assert shift_of("reg.dcm 8.dcm --reference own") == 1
    assert shift_of("reg.dcm 7.dcm --reference other") == -1
    assert "frame of reference 2.25.9" in refusal("apply reg.dcm 9.dcm --reference own -o out.mha")
    assert "same side" in refusal("apply reg.dcm 7.dcm --reference own -o out.mha")


def test_an_inverse_with_no_reference_lies_where_the_field_leads():
    write_registration("deformable", other=2)
    assert "inverse" in succeeds("apply reg.dcm own -o out.mha").stderr
    found = sitk.ReadImage("out.mha")
    assert found.GetOrigin() == pytest.approx((2 * STEP, 0, 0))
    assert sitk.GetArrayFromImage(found) == pytest.approx(VOXELS, abs=1.5)


@either_kind
def test_the_series_choose_their_items(kind):
    write_registration(kind, other=1, third=3, phase1=-1, phase2=-2)
    for name, shift in {"other": 1, "third": 3, "phase1": -1, "phase2": -2}.items():
        assert shift_of(f"reg.dcm {name} --reference own") == shift
    assert shift_of("reg.dcm third --reference other") == 2
    save("dose.dcm", dose(VOXELS, 7))
    assert "2 images" in refusal("apply reg.dcm dose.dcm --reference own -o out.mha")
    assert shift_of("reg.dcm dose.dcm --reference own --moving phase2") == -2
    assert "4 images" in refusal("check reg.dcm")


def test_a_series_that_is_not_listed_is_warned_of():
    write_registration("deformable", phase1=1)
    assert "lists other images" in " ".join(succeeds("apply reg.dcm phase2 -o out.mha").stderr.split())


@either_kind
def test_each_file_of_a_chain_starts_where_the_last_ends(kind):
    write_registration(kind, "a.dcm", other=1)
    write_registration(kind, "b.dcm", third=3)
    assert shift_of("a.dcm third --then b.dcm --reference other") == 2
    assert "frame of reference 2.25.8" in refusal("apply a.dcm third --then b.dcm --reference own -o out.mha")


@either_kind
@pytest.mark.parametrize("moving", ["other", "phase1"])
def test_what_is_written_names_its_images_and_its_inverse_exchanges_them(kind, moving):
    shift = sitk.TranslationTransform(3, (STEP, 0, 0))
    field = sitk.GetImageFromArray(shifting(1), True)
    field.SetSpacing([STEP] * 3)
    topo.WriteTransform(shift if kind == "spatial" else field, "reg.dcm", reference="own", moving=moving)
    succeeds("invert reg.dcm -o back.dcm")
    succeeds("convert reg.dcm -o same.dcm")
    for name, fixed, moved in ("reg.dcm", "own", moving), ("same.dcm", "own", moving), ("back.dcm", moving, "own"):
        written = pydicom.dcmread(name)
        last = (written.get("RegistrationSequence") or written.DeformableRegistrationSequence)[-1]
        assert written.FrameOfReferenceUID == f"2.25.{SERIES[fixed][1]}"
        assert [each.ReferencedSOPInstanceUID for each in last.ReferencedImageSequence] == slice_uids(
            SERIES[moved][0], 6
        )
        assert shift_of(f"{name} {moving} --reference own") == 1
    assert shift_of("reg.dcm own --reference " + moving) == -1


@either_kind
def test_converting_and_registering_go_by_the_frames(kind):
    write_registration(kind, other=2)
    succeeds("convert reg.dcm --reference other --moving own -o back.mha")
    assert sitk.GetArrayFromImage(sitk.ReadImage("back.mha")) == pytest.approx(shifting(-2), abs=1e-4)
    assert "frame of reference 2.25.9" in refusal("register own third --initial-transform reg.dcm -o found.mha")


def test_a_field_that_leads_the_other_way_is_not_read_as_if_it_did_not():
    write_registration("deformable", other=2)
    with pytest.raises(topo.InputError, match="Invert"), pytest.warns(UserWarning, match="moving to fixed"):
        topo.ReadTransform("reg.dcm", reference="other", moving="own")


def test_an_item_with_only_a_matrix_counts():
    save("reg.dcm", registration(7, leading_to("deformable", "other", 1), deformable_item(9, scales=(-1, 1, 1))))
    assert "2 images" in refusal("check reg.dcm")
    assert run("check reg.dcm --moving third").exit_code == 1
    assert "not judged" in succeeds("check reg.dcm --moving other").stderr
    succeeds("correct reg.dcm --moving other -o mended.dcm")
    (kept,) = pydicom.dcmread("mended.dcm").DeformableRegistrationSequence
    assert kept.SourceFrameOfReferenceUID == "2.25.8"


@pytest.mark.parametrize("matrix", [{}, {"shift": (1, 2, 3), "scales": (1.1, 1, 0.9)}])
def test_nan_is_undefined_and_stays(matrix):
    vectors = shifting(0)
    vectors[:, :, 6:, 0], vectors[0], vectors[3, 2, 5] = -2.5, np.nan, np.nan
    save("reg.dcm", registration(7, deformable_item(8, vectors, **matrix)))
    assert run("check reg.dcm").exit_code == 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        said = succeeds("correct reg.dcm -o mended.dcm").stderr
    assert "pickl" not in said + str([each.message for each in caught])
    for words in ("check mended.dcm", "apply mended.dcm other -o out.mha", "convert mended.dcm -o again.dcm"):
        succeeds(words)
    for name in ("mended.dcm", "again.dcm"):
        (nodes,) = pydicom.dcmread(name).DeformableRegistrationSequence[0].DeformableRegistrationGridSequence
        assert (np.isnan(np.frombuffer(nodes.VectorGridData, "<f4")) == np.isnan(vectors).ravel()).all()


@pytest.mark.parametrize(("syntax", "head"), [(IMPLICIT, "none"), (EXPLICIT, "none"), (EXPLICIT, "meta")])
def test_files_with_no_preamble_and_any_name(syntax, head):
    write_series("bare", VOXELS, 30, 8, syntax=syntax, head=head)
    save("RD.1", dose(VOXELS, 8), syntax=syntax, head=head)
    save("RE.1", registration(7, leading_to("deformable", "other", 1)), syntax=syntax, head=head)
    assert shift_of("RE.1 bare") == shift_of("RE.1 RD.1") == 1
    assert shift_of("RE.1 own --reference bare") == -1
    assert (sitk.GetArrayFromImage(read_image(Path("bare/IM2"))) == VOXELS[2]).all()
    succeeds("correct RE.1 -o mended.dcm")
    assert pydicom.dcmread("mended.dcm").file_meta.TransferSyntaxUID == syntax


def test_a_big_endian_object_with_no_preamble():
    save("RE", registration(7, leading_to("spatial", "other", 1)), syntax=BIG, head="none")
    assert shift_of("RE other --reference own") == 1


def test_plastimatch_agrees_on_the_direction():
    field = sitk.GetImageFromArray(shifting(2).astype("f4"), True)
    field.SetSpacing([STEP] * 3)
    sitk.WriteImage(field, "field.mha")
    call("plastimatch xf-convert --input field.mha --output-dicom made --fixed-rcs own --moving-rcs other")
    (theirs,) = Path("made").glob("*.dcm")
    assert shift_of(f"{theirs} other --reference own") == 2
    assert shift_of(f"{theirs} own --reference other") == -2
    succeeds("convert field.mha --reference own --moving other -o ours.dcm")
    frames = {
        (each.FrameOfReferenceUID, each.DeformableRegistrationSequence[-1].SourceFrameOfReferenceUID)
        for each in map(pydicom.dcmread, (theirs, "ours.dcm"))
    }
    assert frames == {("2.25.7", "2.25.8")}
