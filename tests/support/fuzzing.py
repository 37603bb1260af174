"""The project's own parsers as fuzz targets: any bytes give a sound result or an InputError.

The tests mutate the samples briefly. `python tests/support/fuzzing.py SECONDS [PATTERN]` searches longer, guided by
coverage, among the targets whose names match.
"""

import contextlib
import gc
import gzip
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path
from types import FunctionType

import numpy as np
import tifffile

import dicom_files as dicom
from fuzzed_stores import store_targets
from hostile_files import mat, meta, nifti_header, npy, nrrd, tfm
from sitktopo.batch.plan import Plan
from sitktopo.batch.records import Record
from sitktopo.batch.summary import Table
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.containers.text_headers import files_of, read_header
from sitktopo.io.formats.itk_transform import read_transform_file
from sitktopo.io.guards.checksums import check_compressed
from sitktopo.io.guards.sizes import check_arrays, check_nifti_header
from sitktopo.io.guards.truncation import check_whole
from sitktopo.io.images import read_image
from sitktopo.io.reading import reading
from sitktopo.io.shapes.files import read_shape
from sitktopo.io.tables.landmarks import read_landmarks
from sitktopo.io.tables.points import read_points
from tool_files import SHAPES, TRANSFORMS, read_sample, write_sample

GRID = Grid((4, 4, 4), (1.0,) * 3, (0.0,) * 3, tuple(np.eye(3).ravel()))
MARKUPS = {"markups": [{"coordinateSystem": "RAS", "controlPoints": [{"position": [1, 2.5, 3]}]}]}


def points(path):
    table = read_points(path, 3)
    table.write(path)
    assert np.allclose(read_points(path, 3).points, table.points, atol=1e-6)


def landmarks(path):
    found = read_landmarks(path, GRID)
    assert found.ndim == 2 and found.shape[1] == 3 and np.isfinite(found).all()


def manifest(path):
    folder = path.parent / "out"
    subjects = Plan("correct", folder, {}, (), None).subjects(path)
    outputs = [each.task.output for each in subjects if each.task]
    assert len(set(outputs)) == len(outputs) and all(output.parent == folder for output in outputs)
    Table("correct", subjects).write(path)


def record(path):
    if found := Record.read(path):
        found.intact_outputs(path.parent)
        assert json.loads(json.dumps(found.result(reused=True), allow_nan=False))


def header(path):
    assert files_of(path)[0] == path


def compressed(path):
    check_compressed(path, read_header(path), 12)


def whole(path):
    check_whole(path, read_header(path), 3, 4)


def claims(check):
    def target(path):
        with reading(path):
            check(path)

    return target


def shape(path):
    found = read_shape(path, 3)
    assert np.isfinite(found.points).all()
    found.write(path, found.points, lambda points: points)


def sample(name):
    with tempfile.TemporaryDirectory() as folder:
        return write_sample(folder, name).read_bytes()


def image(path):
    assert min(read_image(path, series=True).GetSize()) > 0


def tiff(**settings):
    stream = io.BytesIO()
    tifffile.imwrite(stream, np.arange(160, dtype="u2").reshape(2, 2, 2, 4, 5), resolution=(2, 2), **settings)
    return stream.getvalue()


VOXELS = np.arange(24).reshape(2, 3, 4)
# By file name, the data sets of the DICOM samples.
DATASETS = {
    "enhanced.dcm": dicom.enhanced(VOXELS),
    "dose.dcm": dicom.dose(VOXELS, 7),
    "items.dcm": dicom.registration(7, dicom.spatial_item(7, (0, 0, 0)), dicom.spatial_item(8, (1, 2, 3), ["2.25.3"])),
}

# By file name: the target, and a valid sample.
TARGETS = {
    "table.csv": (points, b'title\nname;x;y;z\n"a;b";1,5;2;3\n# note\nc;4;5;-6e1\n'),
    "elastix.txt": (points, b"point\n2\n1 2 3\n4.5 5 6\n"),
    "slicer.fcsv": (landmarks, b"# CoordinateSystem = RAS\n# columns = id,x,y,z,label\n1,1,2,3,a,,\n"),
    "slicer.mrk.json": (landmarks, json.dumps(MARKUPS).encode()),
    "cohort.csv": (manifest, b'ID,Field,min_jacobian,site\na,"x,y.nii",0.1,1\n\n,sub/y.mha,,=2\n,~/y.mha,b.nii,\n'),
    "record.json": (record, (Path(__file__).parents[1] / "stored/batch_1/reports/fold_correct.json").read_bytes()),
    "numbered.mhd": (header, meta(4).replace(b"LOCAL", b"slice%03d.raw 1 4 1")),
    "listed.nhdr": (header, nrrd(4, "raw", "data file: LIST\na.raw\nb.raw")),
    "packed.nrrd": (claims(compressed), nrrd(1, "gzip") + gzip.compress(bytes(12), mtime=0)),
    "image.nii": (claims(check_nifti_header), nifti_header(1, vox_offset=368) + b"\1\0\0\0\x10" + bytes(27)),
    "array.npy": (claims(check_arrays), npy(1) + bytes(12)),
    "composite.tfm": (claims(read_transform_file), tfm(("CompositeTransform", ""), ("TranslationTransform", ""))),
    "scale.mat": (claims(read_transform_file), mat(b"ScaleTransform_double_3_3", (3, [1] * 3), (3, [1] * 3))),
    "text.nrrd": (claims(whole), nrrd(1, "ascii") + b"1 2.5 3\n"),
    "text.vtk": (claims(whole), b"# vtk DataFile Version 3.0\nx\nASCII\nVECTORS v float\n1 2.5 3\n"),
    "pages.tif": (claims(whole), b"II*\0\x08\0\0\0\1\0\0\1\3\0\1\0\0\0\1\0\0\0\0\0\0\0"),
    **{name: (read_sample, sample(name)) for name in TRANSFORMS},
    **{name: (shape, sample(name)) for name in SHAPES},
    "image.mgh": (image, sample("warp.mgh")),
    "imagej.tif": (image, tiff(imagej=True, metadata={"axes": "TZCYX", "spacing": 3, "unit": "um"})),
    "stack.ome.tif": (image, tiff(ome=True, compression="zlib", metadata={"axes": "TZCYX", "PhysicalSizeZ": 3})),
    **{
        name: (read_sample if each.Modality == "REG" else image, dicom.encoded(each)) for name, each in DATASETS.items()
    },
    "bare_dicom": (image, dicom.encoded(DATASETS["enhanced.dcm"], dicom.IMPLICIT, "none")),
    **store_targets(),
}


def attempt(folder, name, content):
    path = Path(folder, name)
    path.write_bytes(content)
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        TARGETS[name][0](path)


def search(seconds, pattern=""):
    import atheris

    names = [name for name in TARGETS if re.search(pattern, name)]
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as corpus:
        for number, name in enumerate(names):
            Path(corpus, name).write_bytes(bytes([number]) + TARGETS[name][1])
        for each in gc.get_objects():
            if type(each) is FunctionType and str(each.__module__).startswith(("sitktopo.io", "sitktopo.batch")):
                atheris.instrument_func(each)
        options = [f"-max_total_time={seconds}", "-timeout=20", "-max_len=4096", "-verbosity=0", "-print_final_stats=1"]
        atheris.Setup(
            [sys.argv[0], corpus, *options],
            lambda data: data and attempt(folder, names[data[0] % len(names)], data[1:]),
        )
        atheris.Fuzz()


if __name__ == "__main__":
    search(int(sys.argv[1]), *sys.argv[2:])
