"""Other tools' formats against their Python libraries and their stored answers, and what is refused."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import programs
import sitktopo as topo
from fields import array_of, image_of, pushed_node
from programs import RAS, gap, moves_in, our_moves, ours, points_of, write_pair
from sitktopo.io.shapes.files import read_shape
from tool_files import ELASTIX, FIELD, FIXED, SHAPES, TRANSFORMS, TURN, read_sample, write_sample

pytestmark = pytest.mark.filterwarnings("ignore:With no DICOM series")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy_sample(data, name):
    for source in (*(data / "tools").glob("*.nii.gz"), *(data / "tools" / name).iterdir()):
        shutil.copyfile(source, source.name)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("ants", "1Warp.nii.gz --then 0GenericAffine.mat"),
        ("elastix", "TransformParameters.1.txt"),
        ("niftyreg_aladin", "affine.txt --convention aladin"),
        ("niftyreg_cpp", "cpp.nii.gz"),
        ("niftyreg_velocity", "velocity.nii.gz"),
        ("plastimatch_bspline", "bspline.txt"),
        ("plastimatch_dicom", "registration.dcm"),
        ("mrtrix", "warp.mif"),
        ("freesurfer", "disp_crs.mgz"),
        ("fsl_flirt", "flirt.mat --convention flirt"),
        ("fsl_fnirt", "coefficients.nii.gz"),
    ],
)
def test_real_files_give_their_tools_answers(data, name, file):
    copy_sample(data, name)
    assert gap(our_moves(file), moves_in("truth.nii.gz")) < 0.01


def test_a_batch_mends_chains_of_files_and_sees_a_changed_link(data):
    copy_sample(data, "elastix_folded")
    Path("cohort.csv").write_text("id,field\na,TransformParameters.1.txt\n")
    ours("batch correct cohort.csv -o results --workers 1")
    (mended,) = (path for path in Path("results").glob("*.txt") if "initial" not in path.name)
    ours(f"check {mended}")
    assert str(Path("results").absolute()) in mended.read_text()
    first = Path("TransformParameters.0.txt")
    first.write_text(first.read_text().replace("(TransformParameters ", "(TransformParameters -"))
    assert "linear part" in ours("batch correct cohort.csv -o results --workers 1", 2).output


def test_a_batch_checks_a_chain():
    sitk.WriteImage(FIELD, "warp.mha")
    sitk.WriteTransform(sitk.ScaleTransform(3, (2, 2, 2)), "larger.tfm")
    Path("cohort.csv").write_text("id,field,then\na,warp.mha,larger.tfm|larger.tfm\n")
    ours("batch check cohort.csv -o results --workers 1 --min-jacobian 20")
    ours("check warp.mha --then larger.tfm --min-jacobian 20", 1)


def test_fnirts_mended_coefficients_are_what_fslpy_reads(data):
    from fsl.data.image import Image
    from fsl.transform import fnirt

    copy_sample(data, "fsl_fnirt")
    old = nibabel.load("coefficients.nii.gz")
    values = np.array(old.dataobj)
    values[3, 3, 3] += 120
    nibabel.save(nibabel.Nifti1Image(values, None, old.header), "folded.nii.gz")
    images = "--reference fixed.nii.gz --moving moving.nii.gz"
    ours(f"check folded.nii.gz {images}", 1)
    ours(f"correct folded.nii.gz {images} -o mended.nii.gz")
    assert nibabel.load("mended.nii.gz").shape == old.shape
    theirs, fixed = (
        fnirt.readFnirt("mended.nii.gz", Image("moving.nii.gz"), Image("fixed.nii.gz")),
        sitk.ReadImage("fixed.nii.gz"),
    )
    indices = np.indices(fixed.GetSize()).T
    landed = theirs.transform(indices.reshape(-1, 3).astype(float), "voxel", "world").reshape(indices.shape) * RAS
    assert gap(our_moves("mended.nii.gz"), landed - points_of(fixed)) < 0.01


def test_fnirts_own_coefficients_give_its_own_field(data):
    folder = data / "transforms/fsl_fnirt"
    for name, source in (("fixed", "ref"), ("moving", "src")):
        shutil.copyfile(folder / f"{source}.nii.gz", f"{name}.nii.gz")
    field = our_moves(f"{folder}/displacementfield.nii.gz --convention fsl-relative")
    assert gap(our_moves(folder / "coefficientfield.nii.gz"), field) < 0.01


@pytest.mark.parametrize("meaning", ["abs_crs", "disp_crs", "abs_ras", "disp_ras"])
def test_freesurfers_warps_against_surfa(meaning, monkeypatch):
    import surfa

    # It still calls a form that NumPy has removed.
    monkeypatch.setattr(np, "fromstring", np.frombuffer)
    write_pair()
    topo.WriteTransform(TURN, "written.mgz", None, "fixed.nii.gz", "moving.nii.gz")
    sitk.WriteTransform(TURN, "turn.tfm")
    expected, kinds = our_moves("turn.tfm"), surfa.Warp.Format
    warp = surfa.load_warp("written.mgz").convert(format=getattr(kinds, meaning))
    warp.save("theirs.mgz")
    assert gap(our_moves("theirs.mgz"), expected) < 0.01
    warp.data[9, 9, 9] += 9
    warp.save("folded.mgz")
    ours("check folded.mgz", 1)
    ours("correct folded.mgz -o mended.mgz")
    mended = surfa.load_warp("mended.mgz")
    assert mended.format == warp.format and (mended.data != warp.data).any(axis=-1).sum() < 100
    assert gap(our_moves("mended.mgz"), mended.convert(format=kinds.disp_ras).data.transpose(2, 1, 0, 3) * RAS) < 0.01


@pytest.mark.parametrize("space", ["voxel", "world"])
def test_freesurfers_matrices_against_surfa(space):
    import surfa

    write_pair(mirrored=True)
    topo.WriteTransform(TURN, "written.lta", None, "fixed.nii.gz", "moving.nii.gz")
    theirs = surfa.load_affine("written.lta")
    assert theirs.inv().transform(np.array([5, 6, 7]) * RAS) * RAS == pytest.approx(TURN.TransformPoint((5, 6, 7)))
    assert theirs.target.vox2world.matrix == pytest.approx(nibabel.load("fixed.nii.gz").affine, abs=1e-3)
    theirs.convert(space=space).save("theirs.lta")
    assert gap(our_moves("theirs.lta"), our_moves("written.lta")) < 0.01


@pytest.mark.parametrize("suffix", [".txt", ".toml"])
def test_itk_elastix_reads_and_writes_the_same_chain(suffix):
    itk = pytest.importorskip("itk")
    write_pair()
    fixed = sitk.ReadImage("fixed.nii.gz")
    spline = sitk.BSplineTransformInitializer(fixed, (2, 2, 2))
    spline.SetParameters(np.random.default_rng(0).normal(0, 1, spline.GetNumberOfParameters()).tolist())
    topo.WriteTransform(sitk.CompositeTransform([TURN, spline]), f"ours{suffix}", "transformix", fixed)
    settings = itk.ParameterObject.New()
    settings.ReadParameterFiles([f"ours.initial0{suffix}", f"ours{suffix}"])
    settings.SetParameter(1, "InitialTransformParametersFileName", "NoInitialTransform")
    moves = itk.transformix_deformation_field(itk.imread("moving.nii.gz"), settings, output_directory=".")
    assert gap(our_moves(f"ours{suffix}"), itk.array_from_image(moves)) < 0.01
    itk.ParameterObject.WriteParameterFile(settings.GetParameterMap(0), f"theirs{suffix}")
    assert gap(our_moves(f"theirs{suffix}"), our_moves(f"ours.initial0{suffix}")) < 0.01


@pytest.mark.parametrize("dimension", [2, 3])
def test_itk_elastixs_similarity(dimension):
    itk = pytest.importorskip("itk")
    write_pair(dimension)
    stage = itk.ParameterObject.New()
    entries = {key: [str(value)] for key, value in programs.ELASTIX.items()}
    stage.AddParameterMap(entries | {"Transform": ["SimilarityTransform"]})
    fixed, moving = itk.imread("fixed.nii.gz"), itk.imread("moving.nii.gz")
    found = itk.elastix_registration_method(fixed, moving, parameter_object=stage, output_directory=".")[1]
    moves = itk.transformix_deformation_field(moving, found, output_directory=".")
    assert gap(our_moves("TransformParameters.0.txt"), itk.array_from_image(moves)) < 0.01


def test_a_mended_dicom_registration_is_a_new_object_with_the_same_references():
    sitk.WriteImage(pushed_node(), "folded.mha")
    ours("convert folded.mha -o folded.dcm", 1)
    ours("correct folded.dcm -o mended.dcm")
    old, new = map(pydicom.dcmread, ("folded.dcm", "mended.dcm"))
    assert old.SOPInstanceUID != new.SOPInstanceUID == new.file_meta.MediaStorageSOPInstanceUID
    assert (old.FrameOfReferenceUID, old.StudyInstanceUID) == (new.FrameOfReferenceUID, new.StudyInstanceUID)
    assert len({each.DeformableRegistrationSequence[0].SourceFrameOfReferenceUID for each in (old, new)}) == 1
    ours("check mended.dcm")


def test_dicoms_matrices_act_before_and_after_the_grid():
    dataset = pydicom.dcmread(write_sample(".", "warp.dcm"))
    item, plain = dataset.DeformableRegistrationSequence[0], topo.ReadField("warp.dcm")
    before, after = (
        nibabel.affines.from_matvec(np.diag(d), t) for d, t in (([1, 2, 1], [3, 0, 1]), ([3, 1, 1], [0, 5, 0]))
    )
    for end, matrix in (("Pre", before), ("Post", after)):
        item[f"{end}DeformationMatrixRegistrationSequence"][
            0
        ].FrameOfReferenceTransformationMatrix = matrix.ravel().tolist()
    dataset.save_as("both.dcm")
    move = nibabel.affines.apply_affine
    expected = move(after, move(before, points_of(plain)) + array_of(plain)) - points_of(plain)
    assert array_of(topo.ReadField("both.dcm")) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", [name for name in TRANSFORMS if name.startswith(("warp", "turn", "a", "flirt"))])
def test_what_is_written_is_read_back(name):
    original = sitk.DisplacementFieldTransform(sitk.Cast(FIELD, sitk.sitkVectorFloat64)) if "warp" in name else TURN
    sitk.WriteTransform(original, "original.h5")
    assert read_sample(write_sample(".", name)) == pytest.approx(read_sample(Path("original.h5")), abs=1e-5)


@pytest.mark.parametrize("name", TRANSFORMS | SHAPES)
def test_a_file_cut_at_any_byte_is_refused_or_the_same(name):
    path, read = write_sample(".", name), read_sample if name in TRANSFORMS else lambda path: read_shape(path, 3).points
    whole, expected = path.read_bytes(), read(path)
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        try:
            found = read(path)
        except topo.InputError as error:
            assert name in str(error)
        else:
            assert np.array_equal(found, expected), length


def test_a_circle_of_initial_transforms_is_refused():
    for name, other in ("ab", "ba"):
        Path(f"{name}.txt").write_text(ELASTIX.replace("NoInitialTransform", f"{other}.txt"))
    assert "circle" in ours("check a.txt", 2).stderr


def test_no_output_replaces_an_initial_transform():
    Path("first.txt").write_text(ELASTIX)
    Path("out.initial0.txt").write_text(ELASTIX.replace("NoInitialTransform", "first.txt"))
    Path("last.txt").write_text(ELASTIX.replace("NoInitialTransform", "out.initial0.txt"))
    for output in ("first.txt", "out.txt"):
        ours(f"correct last.txt -o {output}", 2)
    assert Path("first.txt").read_text() == ELASTIX and "first.txt" in Path("out.initial0.txt").read_text()


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("euler.txt", b"EulerTransform", b"SplineKernelTransform", "SplineKernelTransform"),
        ("euler.txt", b"NoInitialTransform", b"lost.txt", "lost.txt"),
        ("euler.txt", b" 3.5)", b")", "5 values"),
        ("euler.txt", b"0.2 ", b"nan ", "NaN"),
        ("plastimatch.txt", b"roi_offset = 0", b"roi_offset = 1", "offset"),
        ("plastimatch.txt", b"roi_dim = 3 3 3", b"roi_dim = 90000 90000 90000", "truncated"),
        ("turn.lta", b"type      = 1", b"type      = 21", "type 21"),
        ("warp.mif", b"dim: 3,3,3,3", b"dim: 99999,99999,99999,3", "header"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(name, old, new, cause):
    path = write_sample(".", name)
    path.write_bytes(path.read_bytes().replace(old, new))
    assert cause in ours(f"check {name}", 2).stderr


def test_a_spline_is_proved_as_a_spline_and_mended_from_python():
    grid = nibabel.load(write_sample(".", "cpp.nii"))
    values = np.array(grid.dataobj)
    values[1, 1, 1, 0, 0] += 20
    nibabel.save(nibabel.Nifti1Image(values, None, grid.header), "folded.nii")
    assert json.loads(ours("check folded.nii --json", 1).stdout)["judged_cells"] == 1
    folded = topo.ReadTransform("folded.nii")
    with pytest.raises(topo.CorrectionError):
        topo.WriteTransform(folded, "mended.nii", like="folded.nii")
    topo.WriteTransform(topo.BSplineTopologyCorrectionFilter().Execute(folded), "mended.nii", like="folded.nii")
    assert nibabel.load("mended.nii").header == grid.header
    ours("check mended.nii")


def test_a_chain_has_a_map_of_its_jacobian():
    sitk.WriteImage(FIXED, "fixed.mha")
    sitk.WriteImage(image_of(0.1 * points_of(FIXED), FIXED), "grown.mha")
    sitk.WriteTransform(sitk.ScaleTransform(3, (2, 1, 1)), "wider.tfm")
    ours("check grown.mha --then wider.tfm --reference fixed.mha --jacobian-map j.mha")
    assert array_of(sitk.ReadImage("j.mha")) == pytest.approx(2 * 1.1**3, rel=1e-5)
