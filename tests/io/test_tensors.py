"""Diffusion tensors are turned with the image, and stay tensors."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from fields import image_of
from programs import call, oblique, ours, points_of
from references import grid_matrix

AXES = Rotation.from_euler("xyz", (20, -35, 50), degrees=True).as_matrix()
TENSOR = AXES @ np.diag([1.7e-3, 6e-4, 2e-4]) @ AXES.T
TURN = Rotation.from_euler("xyz", (-25, 15, 40), degrees=True).as_matrix()
CENTRE = (11, -23, 7)
MOVING = oblique((14, 15, 16), (4, 3.5, 3), (12, -20, 30), mirrored=True)
FIXED = oblique((7, 6, 5), (2, 2.5, 3), (-15, 25, 10))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sitk.WriteImage(FIXED, "fixed.nii")
    sitk.WriteTransform(sitk.AffineTransform(TURN.ravel().tolist(), (0, 0, 0), CENTRE), "turn.mat")


def write_nifti(tensor=TENSOR, like=MOVING):
    side = len(tensor)
    sitk.WriteImage(like, "in.nii")
    values = np.tile(tensor[np.tril_indices(side)], (*(*like.GetSize(), 1)[:3], 1, 1)).astype("f4")
    nifti = nibabel.Nifti1Image(values, nibabel.load("in.nii").affine)
    nifti.header.set_intent(1005, (side,))
    nibabel.save(nifti, "in.nii")


def write_nrrd(name, kind, entries, frame, last=False):
    """In RAS, and packed."""

    def vectors(rows):
        return " ".join("(" + ",".join(map(str, row)) + ")" for row in np.asarray(rows).tolist())

    def axes(own, others):
        return f"{others} {own}" if last else f"{own} {others}"

    values = np.tile(np.float32(entries), (MOVING.GetNumberOfPixels(), 1))
    data, ras = gzip.compress((values.T if last else values).tobytes()), np.array([-1, -1, 1])
    header = (
        f"NRRD0005\ntype: float\ndimension: 4\nspace: RAS\nsizes: {axes(len(entries), '14 15 16')}\n"
        f"space directions: {axes('none', vectors(grid_matrix(MOVING).T * ras))}\n"
        f"kinds: {axes(kind, 'space space space')}\nendian: little\nencoding: gzip\n"
        f"space origin: {vectors([ras * MOVING.GetOrigin()])}\nmeasurement frame: {vectors(frame.T)}\n"
    )
    if name.endswith(".nhdr"):
        Path("in.raw.gz").write_bytes(data)
        header, data = header + "data file: in.raw.gz\n", b""
    Path(name).write_bytes(header.encode() + b"\n" + data)


def stored(name):
    return nibabel.load(name).get_fdata()[:, :, :, 0]


@pytest.mark.parametrize("transform", ["shear.mat", "waves.nii"])
def test_as_ants_turns_them(transform):
    write_nifti()
    shear = TURN @ [[1.2, 0.4, 0], [0, 0.8, 0.3], [0, 0, 1]]
    sitk.WriteTransform(sitk.AffineTransform(shear.ravel().tolist(), (1, 0, 0), CENTRE), "shear.mat")
    wide = oblique((17, 16, 15), (2, 2.5, 3), (-15, 25, 10))
    # ANTs inverts a field's Jacobian to the first order, which is exact for layers that slide on each other.
    sitk.WriteImage(image_of(8 * np.sin(points_of(wide) @ TURN[0] / 12)[..., None] * TURN[1], wide), "waves.nii")
    call(f"antsApplyTransforms -d 3 -e 2 -i in.nii -r fixed.nii -t {transform} -o theirs.nii")
    ours(f"apply {transform} in.nii --reference fixed.nii -o ours.nii")
    assert nibabel.load("ours.nii").header["intent_code"] == 1005
    assert np.abs(stored("theirs.nii") - stored("in.nii")[0, 0, 0]).max() > 3e-4
    # At the output's edge our differences are one-sided, and those of ANTs are not.
    assert np.abs(stored("ours.nii") - stored("theirs.nii"))[1:-1, 1:-1, 1:-1].max() < 3e-6


@pytest.mark.parametrize(
    ("name", "kind", "last"),
    [
        ("in.nrrd", "3D-symmetric-matrix", False),
        ("in.nhdr", "3D-masked-symmetric-matrix", False),
        ("in.nrrd", "3D-matrix", True),
    ],
)
def test_nrrd_in_its_measurement_frame(name, kind, last):
    def entries(tensor):
        return tensor.ravel() if kind == "3D-matrix" else [1] * ("masked" in kind) + [*tensor[np.triu_indices(3)]]

    frame = Rotation.from_euler("xyz", (70, 10, -30), degrees=True).as_matrix()
    to_lps = np.diag([-1, -1, 1]) @ frame
    write_nrrd(name, kind, entries(to_lps.T @ TENSOR @ to_lps), frame, last)
    ours(f"apply turn.mat {name} --reference fixed.nii -o out.nrrd")
    header, data = Path("out.nrrd").read_bytes().split(b"\n\n", 1)
    assert f"kinds: {kind} " in header.decode() and b"left-posterior-superior" in header
    found = np.frombuffer(data, "<f4").reshape(FIXED.GetNumberOfPixels(), -1)
    assert np.abs(found - entries(TURN.T @ TENSOR @ TURN)).max() < 2e-7


def test_from_nifti_to_nrrd_and_back():
    write_nifti()
    sitk.WriteTransform(sitk.AffineTransform(3), "same.tfm")
    ours("apply turn.mat in.nii --reference fixed.nii -o direct.nii")
    ours("apply same.tfm in.nii --reference in.nii -o between.nhdr")
    ours("apply turn.mat between.nhdr --reference fixed.nii -o back.nii")
    assert np.abs(stored("back.nii") - stored("direct.nii")).max() < 1e-8


@pytest.mark.parametrize("size", [(7, 6, 5), (7, 1, 5)])
def test_a_field_turns_them_at_its_edge_too(size):
    write_nifti()
    like = oblique(size, (2, 2.5, 3), (-15, 25, 10))
    turn = Rotation.from_rotvec(0.6 * np.reshape(like.GetDirection(), (3, 3))[:, 1]).as_matrix()
    sitk.WriteTransform(sitk.AffineTransform(turn.ravel().tolist(), (0, 0, 0), CENTRE), "turn.mat")
    sitk.WriteImage(image_of((points_of(like) - CENTRE) @ (turn - np.eye(3)).T, like), "turn.mha")
    ours("apply turn.mat in.nii --reference turn.mha -o matrix.nii")
    ours("apply turn.mha in.nii -o field.nii")
    assert np.abs(stored("field.nii") - stored("matrix.nii")).max() < 1e-8


def test_tensors_of_the_plane():
    write_nifti(np.diag([3.0, 1]), sitk.Image([9, 9], sitk.sitkFloat32))
    sitk.WriteImage(sitk.Image([9, 9], sitk.sitkFloat32), "plane.nii")
    sitk.WriteTransform(sitk.Euler2DTransform((4, 4), np.pi / 4), "turn.tfm")
    ours("apply turn.tfm in.nii --reference plane.nii -o between.nrrd")
    sitk.WriteTransform(sitk.Euler2DTransform(), "same.tfm")
    ours("apply same.tfm between.nrrd --reference plane.nii -o out.nii")
    assert stored("out.nii")[4, 4, 0] == pytest.approx([2, -1, 2], abs=1e-5)


@pytest.mark.parametrize(
    "line",
    [
        "apply turn.mat in.nii --reference fixed.nii -o out.mha",
        "apply turn.mat in.nii --reference fixed.nii --labels -o out.nii",
        "apply turn.mat skew.nrrd --reference fixed.nii -o out.nrrd",
        "check skew.nrrd",
        "register in.nii in.nii -o out.nii",
    ],
)
def test_refusals_name_tensors(line):
    write_nifti()
    write_nrrd("skew.nrrd", "3D-matrix", TURN.ravel(), np.eye(3))
    assert "tensors" in ours(line, 2).output and not list(Path().glob("out*"))


def test_unmarked_tensors_are_told():
    sitk.WriteImage(MOVING, "in.nii")
    volumes = np.random.default_rng(0).normal(size=(*MOVING.GetSize(), 6))
    for name, positive in ("series.nii", range(6)), ("fsl.nii", [0, 3, 5]):
        values = np.where(np.isin(range(6), positive), np.abs(volumes), volumes)
        nibabel.save(nibabel.Nifti1Image(values, nibabel.load("in.nii").affine), name)
        assert ("tensors" in ours(f"apply turn.mat {name} --reference fixed.nii -o out.nii").output) == ("fsl" in name)
