"""Where a tool does with its file what one wouldn't assume, that tool is the judge."""

import gzip
import itertools
import re
import struct
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of
from programs import RAS, call, elastix, gap, our_moves, ours, points_of, reg_transform, transformix, write_pair
from sitktopo.io.shapes.files import read_shape
from tool_files import ELASTIX, FIXED, PLASTIMATCH, TURN, write_sample

pytestmark = pytest.mark.filterwarnings("ignore:The qform and the sform")
IMAGES = "--reference fixed.nii.gz --moving moving.nii.gz"
F3D = "reg_f3d -ref fixed.nii.gz -flo moving.nii.gz -res res.nii -ln 1 -maxit 4 -sx -4 -voff -cpp cpp.nii"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair()


def edit(path, change=None, **entries):
    """Sets entries of a NIfTI's header. `change` alters its voxels in place."""
    old = nibabel.load(path, mmap=False)
    values, header = np.asarray(old.dataobj).copy(), old.header
    for key, value in entries.items():
        header[key] = value
    if change:
        change(values)
    nibabel.save(nibabel.Nifti1Image(values, None, header), path)


def push(millimetres):
    def change(values):
        values[tuple(n // 2 for n in values.shape[:3])] += millimetres

    return change


def regrid(path, size, scale, first):
    """An empty image in its place, whose voxel i is the old one's `first` + `scale` i."""
    steps = nibabel.affines.from_matvec(np.diag(np.broadcast_to(scale, 3)), first)
    image = nibabel.Nifti1Image(np.zeros(size, "f4"), nibabel.load(path).affine @ steps)
    nibabel.save(image, path)


def world_points(path):
    """In RAS and in the header's own unit, one a row."""
    image = nibabel.load(path)
    return nibabel.affines.apply_affine(image.affine, np.indices(image.shape[:3]).reshape(3, -1).T)


def our_landings(file, convention=None, units=(1, 1), images=("fixed.nii.gz", "moving.nii.gz")):
    transform = topo.ReadTransform(file, convention, *images)
    points = (world_points("fixed.nii.gz") * RAS * units[0])[::37]
    return np.array([transform.TransformPoint(point) for point in points.tolist()]) * RAS / units[1]


def fslpy_landings(file, kind=None):
    from fsl.data.image import Image
    from fsl.transform import flirt, fnirt

    fixed, moving, points = Image("fixed.nii.gz"), Image("moving.nii.gz"), world_points("fixed.nii.gz")[::37]
    if kind == "flirt":
        back = flirt.fromFlirt(flirt.readFlirt(file), moving, fixed, "world", "world")
        return nibabel.affines.apply_affine(np.linalg.inv(back), points)
    field = fnirt.readFnirt(file, moving, fixed, kind and kind.removeprefix("fsl-"))
    return field.transform(np.indices(fixed.shape).reshape(3, -1).T[::37].astype(float), "voxel", "world")


def with_other_pixdim():
    for name, sizes in (("fixed", (1, 1.5, 3)), ("moving", (3, 1, 2))):
        edit(f"{name}.nii.gz", pixdim=[1, *sizes, 1, 1, 1, 1], qform_code=0)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("convention", ["flirt", "fsl-relative", "fsl-absolute"])
def test_fsl_counts_in_pixdim(convention, mirrored):
    write_pair(mirrored=mirrored)
    with_other_pixdim()
    file = "flirt.mat" if convention == "flirt" else "warp.nii"
    topo.WriteTransform(TURN, file, convention, "fixed.nii.gz", "moving.nii.gz")
    expected = [TURN.TransformPoint(point) for point in (world_points("fixed.nii.gz") * RAS)[::37].tolist()] * RAS
    assert gap(fslpy_landings(file, convention), expected) < 0.01
    assert gap(our_landings(file, convention), expected) < 0.01


def test_fsls_inverse_counts_in_pixdim():
    with_other_pixdim()
    shift = sitk.TranslationTransform(3, (1, -2, 1.5))
    topo.WriteTransform(shift, "warp.nii", "fsl-relative", "fixed.nii.gz", "moving.nii.gz")
    ours("invert warp.nii --convention fsl-relative --reference moving.nii.gz -o back.nii")
    back = topo.ReadTransform("back.nii", "fsl-relative", "moving.nii.gz", "fixed.nii.gz")
    assert back.TransformPoint((11, -23, 7)) == pytest.approx((10, -21, 5.5), abs=0.01)
    assert nibabel.load("back.nii").header.get_zooms()[:3] == (3, 1, 2)


def test_fsl_lays_a_field_elsewhere_on_a_cropped_reference():
    topo.WriteTransform(TURN, "warp.nii", "fsl-relative", "fixed.nii.gz", "moving.nii.gz")
    regrid("fixed.nii.gz", (9, 9, 9), 1, (4, 4, 4))
    with pytest.warns(UserWarning, match="FSL lays it"):
        topo.ReadField("warp.nii", "fsl-relative", "fixed.nii.gz", "moving.nii.gz")


@pytest.mark.parametrize(("scale", "edited"), [(0.5, False), (2, False), (1, True)])
def test_fnirts_coefficients_on_another_resolution(scale, edited, rng):
    write_pair(mirrored=True)
    if edited:
        with_other_pixdim()
    fixed, knots = nibabel.load("fixed.nii.gz"), nibabel.Nifti1Image(rng.normal(0, 1, (9, 8, 8, 3)).astype("f4"), None)
    knots.header.set_sform(nibabel.affines.from_matvec(1.1 * np.eye(3), (1, 2, 3)), 1)
    knots.header.set_qform(nibabel.affines.from_matvec(4 * np.eye(3), fixed.shape), 1)
    nibabel.save(knots, "knots.nii")
    edit("knots.nii", intent_code=2007, **{f"intent_p{n}": p for n, p in enumerate(fixed.header.get_zooms(), 1)})
    if not edited:
        regrid("fixed.nii.gz", [int(n / scale) for n in fixed.shape], scale, (0, 0, 0))
    assert gap(our_landings("knots.nii"), fslpy_landings("knots.nii")) < 0.01
    regrid("fixed.nii.gz", (5, 5, 5), 1, (0, 0, 0))
    assert "field of view" in ours(f"check knots.nii {IMAGES}", 2).stderr


def niftyreg_landings(file):
    call(f"reg_transform -ref fixed.nii.gz -def {file} theirs.nii")
    return nibabel.load("theirs.nii").get_fdata().reshape(-1, 3)[::37]


@pytest.mark.parametrize("units", [(0.001, 0.001), (0.001, 1), (1000, 1000)])
def test_niftyreg_takes_a_sform_in_any_unit_as_it_stands(units):
    for name, unit in zip(("fixed", "moving"), units, strict=True):
        edit(f"{name}.nii.gz", xyzt_units={1000: 1, 1: 2, 0.001: 3}[unit])
    call(F3D)
    np.savetxt("affine.txt", nibabel.affines.from_matvec(np.diag([1.1, 0.9, 1]), (5, -3, 2)))
    call("reg_transform -ref fixed.nii.gz -def cpp.nii positions.nii")
    call("reg_transform -ref fixed.nii.gz -disp cpp.nii moves.nii")
    for file, convention in (("affine.txt", "aladin"), ("cpp.nii", None), ("positions.nii", None), ("moves.nii", None)):
        expected = niftyreg_landings(file)
        assert gap(our_landings(file, convention, units), expected) < 0.03, file
        if units[0] == units[1] and not convention:
            assert gap(our_landings(file, None, units, ()), expected) < 0.03, file
        named = f"--convention {convention}" * bool(convention)
        for target in ("niftyreg", convention or "niftyreg-positions"):
            output = "again.txt" if target == "aladin" else "again.nii"
            ours(f"convert {file} {named} {IMAGES} --to {target} -o {output}")
            assert gap(niftyreg_landings(output), expected) < 0.03, (file, target)
    edit("cpp.nii", push(40))
    ours(f"correct cpp.nii {IMAGES} -o mended.nii")
    assert gap(our_landings("mended.nii", None, units), niftyreg_landings("mended.nii")) < 0.03


def test_a_chain_of_niftyregs_files_keeps_the_images_unit():
    edit("fixed.nii.gz", xyzt_units=3)
    np.savetxt("affine.txt", nibabel.affines.from_matvec(np.eye(3), (0, 0, 50)))
    twice = topo.ReadTransform(["affine.txt"] * 2, "aladin", "fixed.nii.gz")
    assert twice.TransformPoint((0, 0, 0)) == pytest.approx((0, 0, 0.1))


def test_apply_warps_images_in_microns_as_reg_resample_does():
    for name in ("fixed", "moving"):
        edit(f"{name}.nii.gz", xyzt_units=3)
    call(F3D)
    call("reg_transform -ref fixed.nii.gz -def cpp.nii positions.nii")
    call("reg_resample -ref fixed.nii.gz -flo moving.nii.gz -trans cpp.nii -inter 1 -res theirs.nii")
    for words in ("cpp.nii moving.nii.gz --reference fixed.nii.gz", "positions.nii moving.nii.gz"):
        ours(f"apply {words} -o warped.nii")
        found, expected = (nibabel.load(name).get_fdata()[4:-4, 4:-4, 4:-4] for name in ("warped.nii", "theirs.nii"))
        assert gap(found[..., None], expected[..., None]) < 0.5


@pytest.mark.parametrize("file", ["cpp.nii", "positions.nii"])
def test_apply_carries_niftyregs_edge_on(file):
    call(F3D)
    call("reg_transform -ref fixed.nii.gz -def cpp.nii positions.nii")
    regrid("fixed.nii.gz", (17, 16, 15), 2, (-3, -3.5, -2))
    world = nibabel.affines.from_matvec(40 * np.eye(3), [-160] * 3)
    nibabel.save(nibabel.Nifti1Image(np.indices((9, 9, 9), "f4")[0] * 40 - 160, world), "x.nii")
    call(f"reg_transform -ref fixed.nii.gz -def {file} dense.nii")
    call("reg_resample -ref fixed.nii.gz -flo x.nii -trans dense.nii -inter 1 -res theirs.nii")
    said = ours(f"apply {file} x.nii --reference fixed.nii.gz -o warped.nii").stderr
    assert ("reg_resample would" in said) == (file == "cpp.nii")
    found, expected = (nibabel.load(name).get_fdata().reshape(-1, 1) for name in ("warped.nii", "theirs.nii"))
    assert gap(found, expected) < 0.01
    np.savetxt("points.csv", world_points("fixed.nii.gz")[::37] * RAS, delimiter=",", header="x,y,z", comments="")
    ours(f"apply {file} points.csv -o moved.csv")
    assert gap(-np.loadtxt("moved.csv", delimiter=",", skiprows=1)[:, :1], expected[::37]) < 0.01


@pytest.mark.parametrize("dimension", [2, 3])
def test_niftyreg_carries_its_edge_on(dimension):
    write_pair(dimension)
    call(F3D)
    regrid("fixed.nii.gz", (25, 24, 23)[:dimension], (2, 2, dimension - 1), (-11, -9.5, -7 * (dimension - 2)))
    assert gap(our_moves("cpp.nii"), reg_transform("cpp.nii")) < 0.01
    edit("cpp.nii", push(40))
    ours("correct cpp.nii --reference fixed.nii.gz -o mended.nii")
    assert nibabel.load("mended.nii").shape[:dimension] == nibabel.load("fixed.nii.gz").shape
    assert gap(our_moves("mended.nii"), reg_transform("mended.nii")) < 0.01


def test_reg_resample_lays_a_grid_from_the_references_first_voxel():
    call(F3D)
    for name in ("first.nii", "shifted.nii"):
        call(f"reg_resample -ref fixed.nii.gz -flo moving.nii.gz -trans cpp.nii -inter 1 -res {name}")
        regrid("fixed.nii.gz", (26, 24, 22), 1, (2, 0, 0))
    assert nibabel.load("first.nii").get_fdata() == pytest.approx(nibabel.load("shifted.nii").get_fdata(), abs=0.01)


@pytest.mark.parametrize("name", ["NREG_CPP_FILE", ""])
def test_niftyregs_old_grids(name):
    call(F3D)
    expected = reg_transform("cpp.nii")
    edit("cpp.nii", intent_name=name, intent_p1=0)
    assert gap(our_moves("cpp.nii"), expected) < 0.01
    edit("cpp.nii", push(40))
    ours("check cpp.nii", 1)
    ours("correct cpp.nii -o mended.nii")
    assert nibabel.load("mended.nii").header == nibabel.load("cpp.nii").header


@pytest.mark.parametrize(
    "entries",
    [
        {"intent_name": "NREG_VEL_STEP", "intent_p1": 6},
        {"intent_name": "NREG_VEL_STEP", "intent_code": 6},
        {"intent_name": "NREG_CPP_FILE", "descrip": "Velocity field grid from NiftyReg (reg_f3d2)"},
    ],
)
def test_niftyregs_old_velocities_are_refused_by_name(entries):
    edit(write_sample(".", "cpp.nii"), **entries)
    assert "velocity of NiftyReg 1.3" in ours("check cpp.nii", 2).stderr


def test_elastix_composes_unless_told_otherwise_and_takes_an_empty_name_for_none():
    last, first = Path(elastix("AffineTransform", "BSplineTransform")), Path("TransformParameters.0.txt")
    last.write_text(re.sub(r"\(HowToCombine.*\n", "", last.read_text()))
    first.write_text(first.read_text().replace("NoInitialTransform", ""))
    assert gap(our_moves(last), transformix(last)) < 0.01


@pytest.mark.parametrize("suffix", [".txt", ".toml"])
def test_no_file_of_our_elastix_chain_is_valid_when_cut(suffix):
    spline = sitk.BSplineTransformInitializer(FIXED, (1, 1, 1))
    field = sitk.DisplacementFieldTransform(sitk.TransformToDisplacementField(TURN, size=(3, 3, 3)))
    topo.WriteTransform(sitk.CompositeTransform([spline, field, TURN]), f"chain{suffix}", "transformix", FIXED)
    Path("euler.txt").write_text(ELASTIX)
    topo.WriteTransform(topo.ReadTransform("euler.txt"), f"chain.like{suffix}", like="euler.txt")
    files = list(Path().glob(f"chain*{suffix}"))
    assert len(files) == 4
    for path in files:
        lines = path.read_text().splitlines(keepends=True)
        assert "InitialTransform" in lines[0]
        for count in range(len(lines)):
            Path(f"cut{suffix}").write_text("".join(lines[:count]))
            with pytest.raises(topo.InputError):
                topo.ReadTransform(f"cut{suffix}")


@pytest.mark.parametrize("name", ["plastimatch.txt", "aladin.txt", "flirt.mat", "turn.lta"])
def test_no_other_text_of_ours_is_valid_when_cut(name):
    path, convention = write_sample(".", name), {"aladin.txt": "aladin", "flirt.mat": "flirt"}.get(name)
    written = path.with_stem("written")
    topo.WriteTransform(
        topo.ReadTransform(path, convention, FIXED, FIXED), written, convention, FIXED, FIXED, like=path
    )
    lines = written.read_text().splitlines(keepends=True)
    for count in range(len(lines)):
        path.write_text("".join(lines[:count]))
        with pytest.raises(topo.InputError):
            topo.ReadTransform(path, convention, FIXED, FIXED)


def test_freesurfers_tags_without_a_length_are_read_and_kept(monkeypatch, rng):
    import surfa

    monkeypatch.setattr(np, "fromstring", np.frombuffer)
    topo.WriteTransform(TURN, "warp.mgz", None, "fixed.nii.gz", "moving.nii.gz")
    warp = surfa.load_warp("warp.mgz")
    warp.data = warp.data.copy()
    warp.data[9, 9, 9] += 9
    warp.save("warp.mgz")
    tags = struct.pack(">3i", 11, 2, 12) + rng.integers(0, 60, warp.baseshape).astype(">i4").tobytes()
    Path("own.mgz").write_bytes(gzip.compress(gzip.decompress(Path("warp.mgz").read_bytes()) + tags))
    assert gap(array_of(topo.ReadField("own.mgz")), warp.data.transpose(2, 1, 0, 3) * RAS) < 1e-4
    ours("correct own.mgz -o mended.mgz")
    assert gzip.decompress(Path("mended.mgz").read_bytes()).endswith(tags)


@pytest.mark.parametrize("meaning", range(4))
def test_freesurfers_nodes_on_every_other_voxel(meaning):
    """By FreeSurfer's source, as no library reads these: node i lies on voxel 2i, and its step starts at i."""
    topo.WriteTransform(TURN, "warp.mgh", None, "fixed.nii.gz", "moving.nii.gz")
    whole, fixed, moving = Path("warp.mgh").read_bytes(), *map(nibabel.load, ("fixed.nii.gz", "moving.nii.gz"))
    move, indices = nibabel.affines.apply_affine, np.indices((13, 12, 11)).reshape(3, -1, order="F").T
    ends = [TURN.TransformPoint(point) for point in (move(fixed.affine, 2 * indices) * RAS).tolist()] * RAS
    voxels = move(np.linalg.inv(moving.affine), ends)
    vectors = [voxels, voxels - indices, ends, ends - move(fixed.affine, indices)][meaning]
    head, tail = whole[:4] + struct.pack(">3i", 13, 12, 11) + whole[16:284], whole[284 + 12 * np.prod(fixed.shape) :]
    tail = tail[:-12] + struct.pack(">2if", meaning, 2, 0)
    Path("coarse.mgh").write_bytes(head + vectors.T.astype(">f4").tobytes() + tail)
    field = topo.ReadField("coarse.mgh")
    assert gap((points_of(field) + array_of(field)).reshape(-1, 3), ends * RAS) < 0.01
    assert gap(points_of(field).reshape(-1, 3), move(fixed.affine, 2 * indices) * RAS) < 0.01


@pytest.mark.parametrize(
    ("kind", "binary", "version"), [*itertools.product(("PolyData", "UnstructuredGrid"), (0, 1), (42, 51))]
)
def test_vtks_own_file_of_points_alone(kind, binary, version):
    legacy, model = (pytest.importorskip(f"vtkmodules.{name}") for name in ("vtkIOLegacy", "vtkCommonDataModel"))
    shape, points = getattr(model, f"vtk{kind}")(), pytest.importorskip("vtkmodules.vtkCommonCore").vtkPoints()
    for point in (given := [(1, 2, 3), (4, 5.5, -6)]):
        points.InsertNextPoint(point)
    shape.SetPoints(points)
    writer = getattr(legacy, f"vtk{kind}Writer")(file_name="points.vtk", file_type=1 + binary, file_version=version)
    writer.SetInputData(shape)
    writer.Write()
    sitk.WriteTransform(TURN, "turn.tfm")
    ours("apply turn.tfm points.vtk -o moved.vtk")
    reader = getattr(legacy, f"vtk{kind}Reader")(file_name="moved.vtk")
    reader.Update()
    expected = np.array([TURN.TransformPoint(point) for point in given])
    assert np.array([reader.GetOutput().GetPoint(n) for n in (0, 1)]) == pytest.approx(expected, abs=1e-5)
    assert read_shape(Path("moved.vtk"), 3).points == pytest.approx(expected, abs=1e-5)


def test_a_fields_huge_direction_is_refused():
    sitk.WriteImage(sitk.Image((3, 3, 3), sitk.sitkVectorFloat32), "field.mha")
    Path("field.mha").write_bytes(
        Path("field.mha").read_bytes().replace(b"Matrix = 1 0 0 0 1 0", b"Matrix = 1 0 0 0 1 1e40")
    )
    assert "axes or spacing" in ours("check field.mha", 2).stderr


READ_ALL = """
import sys, sitktopo as topo
for name in sys.argv[1:]:
    try:
        convention = name.partition(".")[0] if name.startswith(("aladin", "flirt")) else None
        topo.CertifyTopology(topo.ReadTransform(name.split("+"), convention, "fixed.nii.gz", "moving.nii.gz"))
    except topo.InputError as error:
        print("diverged" in str(error))
"""


def test_a_huge_matrix_entry_is_refused_at_once():
    """In a process of its own, since ITK's endless loop can't be interrupted."""
    affine = "1.1 0.1 0 0 0.9 1e308 0 0 1 1 2 3"
    matrix, head = "1.1 0.1 0 1\n0 0.9 1e308 2\n0 0 1 3\n0 0 0 1\n", "#Insight Transform File V1.0\n#Transform 0\n"
    own = ELASTIX.replace("Euler", "Affine").replace("Parameters 6", "Parameters 12")
    texts = {
        "aladin.txt": matrix,
        "flirt.mat": matrix,
        "huge.lta": re.sub(r"(?<=1 4 4\n)(.*\n){4}", matrix, write_sample(".", "turn.lta").read_text()),
        "affine.txt": own.replace("0.1 0.2 0.3 1.5 2.5 3.5", affine),
        "direction.txt": ELASTIX.replace("Direction -1 0", "Direction -1 1e308"),
        "plastimatch.txt": PLASTIMATCH.replace("cosines = -1 0", "cosines = -1 1e308"),
        "itk.tfm": f"{head}Transform: AffineTransform_double_3_3\nParameters: {affine}\nFixedParameters: 0 0 0\n",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    sitk.WriteTransform(sitk.ScaleTransform(3, [1e20] * 3), "large.tfm")
    names = [*texts, "+".join(["large.tfm"] * 20)]
    done = subprocess.run(
        [sys.executable, "-c", READ_ALL, *names], capture_output=True, text=True, timeout=60, check=True
    )
    assert done.stdout.split() == ["True"] * len(names)
