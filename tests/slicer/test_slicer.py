"""Against Slicer's own MRML library."""

import itertools
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import SimpleITK as sitk
import slicer
import vtk

import sitktopo as topo
import sitktopo.slicer as on_nodes
from commands import run
from fields import array_of, image_of, on_random_grid, pushed_node, scalars, smooth_moves, zeros
from nodes import loaded, saved
from scans import known_pair
from sitktopo.core.chain import as_spline
from sitktopo.core.workers import Workers
from sitktopo.toolkits.mrml import image_of as image_of_node
from sitktopo.toolkits.objects import FieldInput
from splines import domain_points, random_spline, scaling

RAS = np.array([-1, -1, 1])
pytestmark = pytest.mark.filterwarnings("ignore:.*(is inverted|maps moving to fixed)")


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return slicer.vtkMRMLScene()


def moved(transform, points):
    """In LPS."""
    return np.array([transform.TransformDoublePoint(*point) for point in points * RAS]) * RAS


def jacobians(transform, points):
    matrices, landed = np.empty((len(points), 3, 3)), [0.0] * 3
    transform.Update()
    for point, out in zip((points * RAS).tolist(), matrices, strict=True):
        derivative = [[0.0] * 3 for _ in range(3)]
        transform.InternalTransformDerivative(point, landed, derivative)
        out[...] = derivative
    return np.linalg.det(matrices)


def lattice(field, samples):
    """VTK rounds a position to 1/65536 of a cell, so these lie on such steps."""
    within = np.linspace(1, 4095, samples).round() / 4096
    lines = [np.add.outer(range(n - 1), within).ravel() for n in field.GetSize()]
    return FieldInput(field).field.grid.points(list(itertools.product(*lines)))


@pytest.mark.parametrize("size", [(6, 5, 4), (2, 3, 5), (3, 2, 2)])
def test_the_cubic_is_slicers_own_up_to_the_edges(size, scene, rng):
    field = on_random_grid(rng.normal(0, 0.25, zeros(size).shape), rng)
    theirs, points = loaded(scene, field).GetTransformFromParent(), lattice(field, 4)
    spline = as_spline(FieldInput(field, cubic=True).field)
    ours, samples = spline.sample(spline.places(points), Workers()), jacobians(theirs, points)
    assert np.abs(points + ours.moves - moved(theirs, points)).max() < 1e-9 and ours.jacobians == pytest.approx(
        samples, abs=1e-5
    )
    report = topo.CertifyTopology(field, 0.9, interpolator="cubic")
    low, high = report.jacobian_range
    assert low <= samples.min() < low + 0.05 * (high - low) > high - samples.max() + low >= low
    assert jacobians(theirs, np.array([report.witness.point]))[0] == pytest.approx(report.witness.jacobian, abs=1e-4)


@pytest.mark.parametrize("size", [(7, 3), (7, 3, 2)])
def test_a_field_that_itk_accepts_folds_in_slicer(size):
    moves = zeros(size)
    moves[..., 4, 0] = -0.95
    assert topo.CertifyTopology(image_of(moves)).jacobian_range[0] == pytest.approx(0.05)
    assert topo.CertifyTopology(image_of(moves), interpolator="cubic").jacobian_range[0] == pytest.approx(
        -0.32, abs=0.005
    )


def test_cubic_correction_keeps_pins_precision_and_undefined_nodes():
    moves = array_of(pushed_node((20, 11, 10), np.float32))
    moves[:, :, 19] = 3.4e38
    field = image_of(moves)
    pins = scalars(np.indices(moves.shape[:-1])[2] == 4, field)
    with pytest.warns(UserWarning, match="no displacement"):
        result = topo.DisplacementFieldTopologyCorrection(field, 0.1, 3, pinnedMask=pins, interpolator="cubic")
        report = topo.CertifyTopology(result, 0.1, 3, interpolator="cubic")
    same = array_of(result) == moves
    assert report.certified and report.undefined_cells == 2 * 10 * 9 and same[:, :, 4].all() and same[:, :, 12:].all()


@pytest.mark.parametrize("name", ["out.h5", "out.nrrd"])
def test_a_corrected_grid_saved_and_loaded_has_no_fold(name, scene, rng):
    field = on_random_grid(smooth_moves((7, 6, 5), 1.0, rng), rng)
    node = loaded(scene, field)
    before = on_nodes.check(node)
    assert jacobians(node.GetTransformFromParent(), np.array([before.witness.point]))[0] < 0
    folds = image_of_node(on_nodes.fold_map(node), "map")
    assert folds[folds.TransformPhysicalPointToIndex(before.witness.point)] > 0
    assert array_of(image_of_node(on_nodes.jacobian_map(node), "map")) == pytest.approx(
        array_of(topo.JacobianDeterminant(field)), abs=1e-4
    )
    result, report = on_nodes.correct(node)
    again = loaded(scene, None, saved(scene, result, name))
    assert (
        report.interpolator == "cubic"
        and 0.01 < jacobians(again.GetTransformFromParent(), lattice(field, 5)).min() < 0.1
    )
    assert on_nodes.check(node) == before


@pytest.mark.parametrize("inverted", [False, True])
def test_composites_under_a_parent_in_either_direction(inverted, scene, rng):
    spline = random_spline((3, 3, 3), 3, 1.5, rng)
    node, parent = loaded(scene, sitk.CompositeTransform([scaling(2, 1, 1), spline])), loaded(scene, scaling(1, 1, 3))
    own = topo.CertifyTopology(spline).jacobian_range
    if inverted:
        node.Inverse()
    node.SetAndObserveTransformNodeID(parent.GetID())
    assert on_nodes.check(node).jacobian_range == pytest.approx(np.multiply(own, 2 / 3 if inverted else 6), abs=2e-3)
    result = on_nodes.correct(node)[0]
    assert result.GetTransformNodeID() == parent.GetID()
    assert run(f"correct {saved(scene, node, 'folded.h5')} -o mended.h5").exit_code == 0
    for each in (loaded(scene, None, saved(scene, result, "out.h5")), loaded(scene, None, "mended.h5")):
        stored = each.GetTransformToParent() if inverted else each.GetTransformFromParent()
        assert 0.01 < jacobians(stored, domain_points(spline, rng, 2000)).min() < 0.5


def test_an_inverted_grids_file_keeps_its_direction(scene):
    node = loaded(scene, pushed_node())
    node.Inverse()
    assert run(f"correct {saved(scene, node, 'inverted.tfm')} -o mended.h5 --interpolator cubic").exit_code == 0
    point = np.array([[9.0, 1, 1]])
    assert moved(loaded(scene, None, "mended.h5").GetTransformToParent(), point) == pytest.approx(
        moved(node.GetTransformToParent(), point)
    )


@pytest.mark.parametrize("name", ["Bspline-f-m.tfm", "MRHeadResampledBSplineTransform.tfm"])
def test_legacy_splines_are_read_as_slicer_reads_them(name, data, scene, rng):
    path = data / "transforms/slicer" / name
    assert run(f"convert {path} -o new.h5").exit_code in (0, 1)
    ours, node = sitk.ReadTransform("new.h5"), loaded(scene, None, path)
    points = domain_points(ours.GetNthTransform(1), rng, 50)
    assert np.array([ours.TransformPoint(p) for p in points]) == pytest.approx(
        moved(node.GetTransformFromParent(), points), abs=1e-6
    )
    assert on_nodes.check(node).jacobian_range == pytest.approx(topo.CertifyTopology(ours).jacobian_range, abs=1e-3)


@pytest.mark.parametrize("method", ["fluid", "bspline"])
def test_registering_volumes_under_a_parent(method, scene):
    fixed, moving, truth = known_pair((30, 28, 26), (1, 1.2, 1.4))
    moving.SetOrigin((5, 0, 0))
    nodes, parent = (
        [loaded(scene, image, "volume.nrrd") for image in (fixed, moving)],
        slicer.vtkMRMLLinearTransformNode(),
    )
    shift = vtk.vtkMatrix4x4()
    shift.SetElement(0, 3, 5)
    scene.AddNode(parent).SetMatrixTransformToParent(shift)
    nodes[1].SetAndObserveTransformNodeID(parent.GetID())
    result, report = on_nodes.register(*nodes, method, affine=False)
    point = np.array([fixed.TransformIndexToPhysicalPoint((14, 12, 13))])
    assert (moved(result.GetTransformFromParent(), point) - point)[0] == pytest.approx(truth[14, 12, 13], abs=0.5)
    assert report.certified and on_nodes.check(result, 0.01).certified
    with pytest.raises(topo.InputError, match="must be a vtkMRMLTransformNode"):
        on_nodes.check(nodes[0])


def run_module(name, *files):
    """With the command line that Slicer builds from the XML: every option at its default, then the files."""
    script = on_nodes.MODULES_FOLDER / f"SitkTopo{name}.py"
    declared = ElementTree.parse(script.with_suffix(".xml")).findall("parameters/*")
    # A boolean is a bare flag, which is left out when it is false.
    valued = [p for p in declared if p.findtext("default") and p.tag != "boolean"]
    assert {p.findtext("default") for p in declared if p.tag == "boolean"} <= {"false"}
    options = [word for p in valued for word in ("--" + p.findtext("longflag"), p.findtext("default"))]
    assert sum(p.find("index") is not None for p in declared) == len(files)
    line = [sys.executable, script, "--returnparameterfile", "results.txt", *options, *files]
    return subprocess.run(line, capture_output=True, text=True, check=False)


def test_the_scripted_modules(scene, tmp_path):
    saved(scene, loaded(scene, pushed_node()), "grid.h5")
    for image, name in zip(known_pair((20, 20, 20)), ("fixed.nrrd", "moving.nrrd"), strict=False):
        sitk.WriteImage(image, name)
    for name, files, verdict in [
        ("Check", ["grid.h5"], "violated"),
        ("Correct", ["grid.h5", "out.h5"], "certified"),
        ("Register", ["fixed.nrrd", "moving.nrrd", "out.h5"], "certified"),
    ]:
        result = run_module(name, *files)
        assert result.returncode == 0 and "<filter-progress>1.000</filter-progress>" in result.stdout
        assert f"verdict = {verdict}" in (tmp_path / "results.txt").read_text()
        assert on_nodes.check(loaded(scene, None, files[-1])).verdict == verdict
    assert run_module("Check", "absent.h5").returncode == 2


def test_the_registration_module_chooses_its_metric_and_shows_doubts(scene, tmp_path, rng):
    fixed, moving, _ = known_pair((30, 30, 30))
    sitk.WriteImage(fixed, "fixed.nrrd")
    noise = sitk.GetImageFromArray(rng.random((30, 30, 30)))
    for image, expected in ((100 - moving, "compared = mind\ndoubts = none"), (noise, "doubts = The scans match")):
        sitk.WriteImage(image, "moving.nrrd")
        assert run_module("Register", "fixed.nrrd", "moving.nrrd", "out.h5").returncode == 0
        assert expected in (tmp_path / "results.txt").read_text()
