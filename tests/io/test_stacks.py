"""ImageJ and OME TIFF, pictures as outputs, and MRtrix's images."""

import gzip
import re
from pathlib import Path

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

from fields import array_of, image_of
from programs import call, oblique, ours, write_pair
from sitktopo.io.images import read_image

# Time, z, channel, y and x.
STACK = np.random.default_rng(0).integers(0, 60000, (2, 5, 3, 8, 9)).astype("u2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sitk.WriteTransform(sitk.AffineTransform(3), "same.tfm")
    sitk.WriteTransform(sitk.AffineTransform(2), "flat.tfm")
    sitk.WriteTransform(sitk.TranslationTransform(2, (0.25, 0)), "shift.tfm")


def imagej(name, pages, description, resolution=(2, 4)):
    """Without tifffile."""
    first, *rest = map(Image.fromarray, pages.reshape(-1, *pages.shape[-2:]))
    tags = {"x_resolution": resolution[0], "y_resolution": resolution[1], "resolution_unit": 1}
    text = f"ImageJ=1.54f\nimages={len(rest) + 1}\n" + description.replace(" ", "\n")
    first.save(name, save_all=True, append_images=rest, description=text, **tags)


@pytest.mark.parametrize(("unit", "mm"), [("micron", 1e-3), ("\\u00B5m", 1e-3), ("nm", 1e-6), ("cm", 10), ("pixel", 1)])
def test_a_hyperstack(unit, mm):
    imagej("in.tif", STACK, f"channels=3 slices=5 frames=2 unit={unit} spacing=3 finterval=2 tunit=min xorigin=4")
    image = read_image(Path("in.tif"), series=True)
    assert np.array_equal(array_of(image), np.moveaxis(STACK, 2, -1))
    assert image.GetSpacing() == pytest.approx((0.5 * mm, 0.25 * mm, 3 * mm, 120))
    assert image.GetOrigin() == pytest.approx((-2 * mm, 0, 0, 0))


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "ZCTYX"])
def test_ome_in_any_order(axes):
    stated = {"axes": axes, "PhysicalSizeX": 0.5, "PhysicalSizeY": 250, "PhysicalSizeYUnit": "nm", "PhysicalSizeZ": 3}
    pages = STACK.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite("in.ome.tif", pages, photometric="minisblack", metadata=stated, compression="lzw")
    image = read_image(Path("in.ome.tif"), series=True)
    assert np.array_equal(array_of(image), np.moveaxis(STACK, 2, -1))
    assert image.GetSpacing()[:3] == pytest.approx((5e-4, 2.5e-4, 3e-3))


@pytest.mark.parametrize("output", ["out.tif", "out.ome.tiff"])
@pytest.mark.parametrize("shape", [(2, 5, 3), (1, 5, 1), (2, 1, 1), (1, 1, 2), (2, 1, 3), (1, 1, 1)])
def test_a_stack_comes_back_as_it_was(shape, output):
    frames, slices, channels = shape
    pages = STACK[:frames, :slices, :channels]
    imagej("in.tif", pages, f"channels={channels} slices={slices} frames={frames} unit=um spacing=3 finterval=7")
    ours(f"apply {'same' if slices > 1 else 'flat'}.tfm in.tif --reference in.tif -o {output}")
    with tifffile.TiffFile(output) as file:
        assert file.series[0].axes == "".join(a for a, n in zip("TZCYX", pages.shape, strict=True) if n > 1)
        assert np.allclose(file.asarray(), pages.squeeze(), 0, 0.01)
    before, after = (read_image(Path(name), series=True).GetSpacing() for name in ("in.tif", output))
    assert after[:2] + after[3:] == pytest.approx(before[:2] + before[3:])
    assert slices == 1 or after[2] == pytest.approx(3e-3)


def test_channels_of_labels_keep_their_type():
    imagej("in.tif", STACK[0] % 4, "channels=3 slices=5")
    ours("apply same.tfm in.tif --labels --reference in.tif -o out.tif")
    assert tifffile.imread("out.tif").dtype == "u2" and np.array_equal(tifffile.imread("out.tif"), STACK[0] % 4)


@pytest.mark.parametrize("kind", ["?", "i4", "f2", "f8"])
def test_types_that_itk_lacks(kind):
    tifffile.imwrite("in.tif", values := (STACK[0, :, 0] % 7).astype(kind), photometric="minisblack")
    assert np.array_equal(array_of(read_image(Path("in.tif"))), values)


def test_tiles_and_a_transparent_grey():
    tifffile.imwrite("in.tif", STACK[0, 0, 0], tile=(16, 16))
    Image.fromarray(STACK[0, 0, 0]).save("in.png", transparency=0)
    for name in "in.tif", "in.png":
        assert np.array_equal(array_of(read_image(Path(name))), STACK[0, 0, 0])


@pytest.mark.parametrize("key", ["SizeX", "SizeT", "PlaneCount"])
def test_boundless_ome_claims(key):
    tifffile.imwrite("in.ome.tif", STACK, photometric="minisblack", metadata={"axes": "TZCYX"})
    text = re.sub(rf'{key}="\d+"', f'{key}="100000000"', tifffile.tiffcomment("in.ome.tif"))
    tifffile.tiffcomment("in.ome.tif", text)
    assert "claims" in ours("apply same.tfm in.ome.tif --reference in.ome.tif -o out.tif", 2).output


def test_dimensions_that_differ():
    imagej("in.tif", STACK[0, :, 0], "slices=5")
    imagej("film.tif", STACK[0, :, 0], "frames=5")
    for line in "flat.tfm in.tif", "same.tfm film.tif":
        assert "dimensions differ" in ours(f"apply {line} --reference in.tif -o out.tif", 2).output


def test_missing_planes_are_not_zeros():
    imagej("few.tif", STACK[0, :, 0], "slices=8")
    assert "truncated" in ours("apply same.tfm few.tif --reference few.tif -o out.tif", 2).output
    for options in {"imagej": True}, {"ome": True}:
        tifffile.imwrite("cut.tif", STACK, metadata={"axes": "TZCYX"}, photometric="minisblack", **options)
        whole = Path("cut.tif").read_bytes()
        for length in 300, len(whole) // 3, len(whole) - 60:
            Path("cut.tif").write_bytes(whole[:length])
            assert "truncated" in ours("apply same.tfm cut.tif --reference cut.tif -o out.tif", 2).output


def test_a_reference_in_other_units_is_told():
    imagej("in.tif", STACK[0, :, 0], "slices=5 unit=um")
    sitk.WriteImage(sitk.Image([9, 8, 5], sitk.sitkUInt8), "pixels.mha")
    assert "microns" in ours("apply same.tfm in.tif --reference pixels.mha -o out.mha").output


def test_a_set_of_ome_files():
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2):
        text = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" SizeZ="2" SizeC="1" '
            f'SizeT="1"><Channel SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        Image.fromarray(STACK[0, z, 0]).save(f"z{z}.ome.tif", description=text)
    assert np.array_equal(array_of(read_image(Path("z0.ome.tif"))), STACK[0, :2, 0])
    assert "also an input" in ours("apply same.tfm z0.ome.tif --reference z0.ome.tif -o z1.ome.tif", 2).output
    Path("z1.ome.tif").unlink()
    assert "missing" in ours("apply same.tfm z0.ome.tif --reference z0.ome.tif -o out.tif", 2).output


def test_huge_axes_are_refused():
    sitk.WriteImage(sitk.Image([3, 3, 3], sitk.sitkUInt8), "in.mha")
    Path("in.mha").write_bytes(Path("in.mha").read_bytes().replace(b"Matrix = 1 0", b"Matrix = 1e200 1e200"))
    assert "beyond" in ours("apply same.tfm in.mha --reference in.mha -o out.mha", 2).output


def test_stacks_of_channels_are_registered():
    write_pair(2, tilt=0)
    picture = array_of(sitk.ReadImage("moving.nii.gz")).clip(0)
    for name, shift in ("a.tif", 0), ("b.tif", 2):
        imagej(name, np.uint16([np.roll(picture, shift, 1) * gain for gain in (9, 4)]), "channels=2 unit=um", (2, 2))
    ours("register a.tif b.tif -o found.mha --warped out.tif")
    assert np.median(array_of(sitk.ReadImage("found.mha"))[8:-8, 8:-8], (0, 1)) == pytest.approx((1e-3, 0), abs=1e-4)
    assert np.abs(tifffile.imread("out.tif") - tifffile.imread("a.tif")).mean() < 10


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize(("count", "kind"), [(1, "u1"), (1, "u2"), (2, "u1"), (3, "u1"), (4, "u1"), (3, "u2")])
def test_pictures_are_written(count, kind, suffix):
    pixels = np.moveaxis(STACK[0, :count, 0], 0, -1).astype(kind).squeeze()
    sitk.WriteImage(sitk.GetImageFromArray(pixels, count > 1), "in.png")
    ours(f"apply shift.tfm in.png --reference in.png -o out.{suffix}")
    found = tifffile.imread("out.tif") if suffix == "tif" else imagecodecs.imread("out.png")
    assert found.dtype == ("f4" if (suffix, count) == ("tif", 1) else kind)
    assert np.abs(found[:, :-1] - (0.75 * pixels[:, :-1] + 0.25 * pixels[:, 1:])).max() <= 0.5


def test_a_palette_of_labels():
    picture = Image.fromarray(labels := (STACK[0, 0, 0] % 3).astype("u1"))
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 90, 255])
    for name in "in.png", "in.tif":
        picture.save(name)
        ours(f"apply flat.tfm {name} --labels --reference {name} -o out.png")
        assert np.array_equal(Image.open("out.png"), labels)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (np.ones((8, 9), "f4"), "", "whole numbers"),
        (-np.ones((8, 9), "i2"), "", "-1 to -1"),
        (np.ones((8, 9), "u1"), "--fill 300", "no value 300"),
        (np.ones((5, 8, 9), "u1"), "", "one 2-D picture"),
    ],
)
def test_what_png_cannot_hold(values, options, cause):
    sitk.WriteImage(sitk.GetImageFromArray(values), "in.mha")
    line = f"apply {'flat' if values.ndim == 2 else 'same'}.tfm in.mha --reference in.mha {options} -o out.png"
    assert cause in " ".join(ours(line, 2).output.split()) and not Path("out.png").exists()


def test_what_a_picture_loses_is_told():
    picture = sitk.GetImageFromArray(np.uint8(255 * (STACK[0, 0, 0] % 2)))
    picture.SetOrigin((3, 4))
    sitk.WriteImage(picture, "in.mha")
    said = ours("apply shift.tfm in.mha --reference in.mha --interpolation cubic -o out.png").output
    assert "clipped" in said and "origin" in said


def test_a_map_as_tiff():
    sitk.WriteImage(image_of(STACK[0, :, :].transpose(0, 2, 3, 1) / 6e5), "field.mha")
    for name in "map.tif", "map.mha":
        ours(f"check field.mha --jacobian-map {name}")
    assert np.array_equal(tifffile.imread("map.tif"), array_of(sitk.ReadImage("map.mha")))


def on_grid_of(name, like):
    return array_of(sitk.Resample(sitk.ReadImage(name), sitk.ReadImage(like), interpolator=sitk.sitkNearestNeighbor))


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.mif", "-strides 3,-1,2"), ("a.mif.gz", "-datatype int16be -scaling 5,0.01"), ("a.mih", "-strides -2,3,1")],
)
def test_as_mrtransform_warps_its_images(name, options):
    write_pair(mirrored=True)
    call(f"mrconvert -quiet moving.nii.gz {name} {options}")
    call("mrconvert -quiet fixed.nii.gz fixed.mif")
    call(f"mrtransform -quiet {name} -template fixed.mif -interp linear -oversample 1 -datatype float32 theirs.nii")
    ours(f"apply same.tfm {name} --reference fixed.mif -o ours.mif.gz")
    call("mrconvert -quiet ours.mif.gz ours.nii")
    found, wanted = (on_grid_of(each, "fixed.nii.gz")[5:-5, 5:-5, 5:-5] for each in ("ours.nii", "theirs.nii"))
    assert np.ptp(wanted) > 50 and np.abs(found - wanted).max() < 0.02


def test_masks_and_series_of_mrtrix():
    like = oblique((9, 8, 5), (1, 2, 3), (10, 20, 30))
    sitk.WriteImage(image_of((STACK[0, :, 0] % 2).astype("u1"), like, vector=False), "mask.nii")
    sitk.WriteImage(sitk.JoinSeries([image_of(each, like, vector=False) for each in STACK[:, :, 0]], 0, 2.5), "all.nii")
    call("mrconvert -quiet mask.nii mask.mif -datatype bit")
    call("mrconvert -quiet all.nii all.mif -strides 2,3,4,1")
    ours("apply same.tfm mask.mif --labels --reference mask.nii -o out.nii")
    assert np.array_equal(array_of(sitk.ReadImage("out.nii")), STACK[0, :, 0] % 2)
    ours("apply same.tfm all.mif --interpolation nearest --reference mask.nii -o out.mif")
    call("mrconvert -quiet -force out.mif out.nii")
    assert np.array_equal(nibabel.load("out.nii").dataobj, STACK[:, :, 0].T)
    assert nibabel.load("out.nii").header.get_zooms()[3] == 2.5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("apply same.tfm same.tfm", "ITK transform"),
        ("apply same.tfm same.h5", "where an image is needed"),
        ("apply same.tfm same.mat", "ITK transform"),
        ("apply same.tfm notes.md", "text"),
        ("apply same.tfm image.vti", "XML VTK"),
        ("apply same.tfm array.npy", "NumPy"),
        ("apply same.tfm picture.gif", "GIF"),
        ("apply same.tfm picture.nii", "PNG"),
        ("apply same.tfm plain.nii.gz", "not compressed"),
        ("apply same.tfm packed.nii", "gzip"),
        ("apply same.tfm pointer.nii.gz", "Git LFS"),
        ("apply same.tfm alone.mhd", "missing"),
        ("apply same.tfm alone.nhdr", "missing"),
        ("apply arrays.h5 scan.nii", "no ITK transform"),
        ("apply notes.txt scan.nii", "text"),
        ("apply notes.md scan.nii", "text"),
        ("apply image.vti scan.nii", "XML VTK"),
        ("apply picture.gif scan.nii", "GIF"),
        ("apply picture.png scan.nii", "not a displacement field"),
    ],
)
def test_a_sound_file_is_not_called_damaged(line, cause):
    sitk.WriteImage(sitk.Image([4, 4, 4], sitk.sitkUInt8), "scan.nii")
    for name in "same.h5", "same.mat":
        sitk.WriteTransform(sitk.AffineTransform(3), name)
    for name, kind in ("picture.gif", "GIF"), ("picture.nii", "PNG"), ("picture.png", "PNG"):
        Image.new("L", (4, 4)).save(name, kind)
    np.save("array.npy", STACK)
    h5py.File("arrays.h5", "w").close()
    for name in "alone.mhd", "alone.nhdr":
        sitk.WriteImage(sitk.ReadImage("scan.nii"), name)
    Path("alone.raw").unlink()
    for name in "notes.md", "notes.txt":
        Path(name).write_text("Scanned twice.\n")
    Path("image.vti").write_text('<?xml version="1.0"?>\n<VTKFile type="ImageData"></VTKFile>')
    Path("pointer.nii.gz").write_text("version https://git-lfs.github.com/spec/v1\n")
    Path("plain.nii.gz").write_bytes(Path("scan.nii").read_bytes())
    Path("packed.nii").write_bytes(gzip.compress(Path("scan.nii").read_bytes()))
    said = " ".join(ours(f"{line} --reference scan.nii -o out.nii", 2).output.split())
    assert cause in said and "damaged" not in said
