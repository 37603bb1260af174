"""`apply` moves points and surfaces, and keeps all else in their files. VTK and nibabel are the judges."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkSphereSource
from vtkmodules.vtkIOGeometry import vtkSTLReader, vtkSTLWriter
from vtkmodules.vtkIOLegacy import vtkPolyDataReader, vtkPolyDataWriter

from programs import RAS, ours
from tool_files import CORNERS, TURN, write_sample

SIGNS = {"LPS": 1, "RAS": RAS}
in_either_space = pytest.mark.parametrize("space", SIGNS)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sitk.WriteTransform(TURN, "turn.tfm")


def moved(points, space):
    return pytest.approx(
        np.array([TURN.TransformPoint(p) for p in (points * SIGNS[space]).tolist()]) * SIGNS[space], abs=1e-4
    )


def through_apply(writer, reader, suffix, binary, space):
    sphere = vtkSphereSource()
    sphere.Update()
    thickness = numpy_to_vtk(np.arange(sphere.GetOutput().GetNumberOfPoints(), dtype=float), deep=True)
    thickness.SetName("thickness")
    sphere.GetOutput().GetPointData().AddArray(thickness)
    writer.SetInputData(sphere.GetOutput())
    writer.SetHeader(f"SPACE={space}")
    writer.SetFileType(1 + binary)
    writer.SetFileName(f"in{suffix}")
    writer.Write()
    ours(f"apply turn.tfm in{suffix} -o out{suffix}")
    reader.SetFileName(f"out{suffix}")
    reader.Update()
    meshes = sphere.GetOutput(), reader.GetOutput()
    old, new = (
        vtk_to_numpy(m.GetPoints().GetData())[vtk_to_numpy(m.GetPolys().GetConnectivityArray())] for m in meshes
    )
    assert new == moved(old, space)
    return [mesh.GetPointData() for mesh in meshes]


@in_either_space
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [42, 51])
def test_vtk(version, binary, space):
    writer = vtkPolyDataWriter()
    writer.SetFileVersion(version)
    old, new = through_apply(writer, vtkPolyDataReader(), ".vtk", binary, space)
    assert np.array_equal(*(vtk_to_numpy(each.GetArray("thickness")) for each in (old, new)))
    turned = vtk_to_numpy(old.GetNormals()) * SIGNS[space] @ np.reshape(TURN.GetMatrix(), (3, 3)).T * SIGNS[space]
    assert vtk_to_numpy(new.GetNormals()) == pytest.approx(turned, abs=1e-4)


@in_either_space
@pytest.mark.parametrize("binary", [False, True])
def test_stl(binary, space):
    through_apply(vtkSTLWriter(), vtkSTLReader(), ".stl", binary, space)


def test_gifti_in_scanner_space_and_in_freesurfers():
    surface = nibabel.load(write_sample(".", "mesh.gii"))
    ours("apply turn.tfm mesh.gii -o out.gii")
    assert nibabel.load("out.gii").agg_data("pointset") == moved(CORNERS, "RAS")
    centre = np.array([4, -9, 20])
    for name, vector in zip("XYZC", ([-1, 0, 0], [0, 0, -1], [0, 1, 0], centre), strict=True):
        surface.darrays[0].meta.update({f"VolGeom{name}_{axis}": str(v) for axis, v in zip("RAS", vector, strict=True)})
    nibabel.save(surface, "white.gii")
    ours("apply turn.tfm white.gii -o out.gii")
    assert nibabel.load("out.gii").agg_data("pointset") + centre == moved(CORNERS + centre, "RAS")


@in_either_space
def test_slicers_markups(space):
    points = [{"label": "tip", "position": CORNERS[0].tolist()}, {"position": [0, 0, 0], "positionStatus": "undefined"}]
    markup = {"coordinateSystem": space, "controlPoints": points, "display": {"color": [1, 0, 0]}}
    Path("in.mrk.json").write_text(json.dumps({"markups": [markup]}))
    ours("apply turn.tfm in.mrk.json -o out.mrk.json")
    (out,) = json.loads(Path("out.mrk.json").read_text())["markups"]
    assert np.array([out["controlPoints"][0].pop("position")]) == moved(np.array([points[0].pop("position")]), space)
    assert out == markup


@in_either_space
def test_slicers_fcsv(space):
    head = f"# Markups fiducial file version = 5\n# CoordinateSystem = {space}\n# columns = id,x,y,z,label,desc\n"
    Path("in.fcsv").write_text(head + '1,1.5,2.25,3,"tip, left",\n')
    ours("apply turn.tfm in.fcsv -o out.fcsv")
    number, *point, rest = Path("out.fcsv").read_text().removeprefix(head).split(",", 4)
    assert np.array([point], float) == moved(CORNERS[:1], space) and (number, rest) == ("1", '"tip, left",\n')


def test_flat_points_may_have_a_zero_z_and_no_other():
    sitk.WriteTransform(sitk.TranslationTransform(2, (1, 2)), "flat.tfm")
    Path("in.csv").write_text("x,y,z,t\n1,1,0,7\n")
    ours("apply flat.tfm in.csv -o out.csv")
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1).tolist() == [2, 3, 0, 7]
    Path("in.csv").write_text("x,y,z,t\n1,1,5,7\n")
    assert "2-D" in ours("apply flat.tfm in.csv -o out.csv", 2).stderr
