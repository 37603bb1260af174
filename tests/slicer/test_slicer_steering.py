"""The controls of registration, on nodes and in the scripted module."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import SimpleITK as sitk
import slicer

import sitktopo as topo
import sitktopo.slicer as on_nodes
from fields import scalars
from nodes import loaded
from scans import known_pair
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.solvers import SOLVERS
from sitktopo.slicer import scripted

DECLARED = ElementTree.parse(on_nodes.MODULES_FOLDER / "SitkTopoRegister.xml").findall("parameters/*[longflag]")


class Markups:
    """slicer-core has no markups, so this stands in for a node of one point."""

    PositionDefined = 2

    def __init__(self, ras, status=2):
        self.IsA = "vtkMRMLMarkupsNode".__eq__
        self.GetNumberOfControlPoints = lambda: 1
        self.GetNthControlPointPositionStatus = lambda number: status
        self.GetNthControlPointPositionWorld = lambda number, out: out.__setitem__(slice(3), ras)


@pytest.fixture
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixed, moving, _ = known_pair((20, 20, 20), amplitude=1.0)
    box = np.zeros((20, 20, 20), np.uint8)
    box[4:16, 4:16, 4:16] = 1
    return fixed, moving, scalars(box, fixed)


@pytest.mark.parametrize(("name", "table"), [("method", SOLVERS), ("metric", METRICS)])
def test_the_menus_are_the_tables(name, table):
    menu, wanted = next(each for each in DECLARED if each.findtext("name") == name), ["automatic", *table]
    lines = "\n".join(f"<element>{each}</element>" for each in wanted)
    assert [each.text for each in menu.findall("element")] == wanted, f"Put these in SitkTopoRegister.xml:\n{lines}"


def test_the_panel_declares_what_the_script_takes():
    taken = {name for name in scripted.MODULES["register"][1] if name.startswith("--")}
    assert {"--" + each.findtext("longflag") for each in DECLARED} == taken


def test_nodes_steer_as_images_do(images):
    scene = slicer.vtkMRMLScene()
    fixed, moving, box = (loaded(scene, image, "volume.nrrd") for image in images)
    regions = dict.fromkeys(("fixed_mask", "moving_mask", "fixed_labels", "moving_labels", "rigid_mask"), box)
    points = {"fixed_landmarks": Markups([-9, -10, 8]), "moving_landmarks": Markups([-10, -10, 8])}
    node, report = on_nodes.register(fixed, moving, "rigid", **regions, **points)
    assert {*regions, *points} == set(report.plan["inputs"]) and node.IsLinear()
    landed = np.array(node.GetTransformFromParent().TransformDoublePoint(-9, -10, 8))
    assert report.landmark_misses == pytest.approx([np.linalg.norm(landed - [-10, -10, 8])])
    with pytest.raises(topo.InputError, match="has not been placed"):
        on_nodes.register(fixed, moving, fixed_landmarks=Markups([0, 0, 0], status=0))


def test_a_panel_at_its_defaults_follows_the_plan(images, capsys):
    for image, name in zip(images, ("f.nrrd", "m.nrrd"), strict=False):
        sitk.WriteImage(image, name)
    first = topo.Register(*images[:2], "spring", "ncc", False, minimumJacobian=0.95, interpolator="cubic")
    Path("run.json").write_text(json.dumps(first.report.plan))
    valued = [each for each in DECLARED if each.tag != "boolean"]
    defaults = [word for each in valued for word in ("--" + each.findtext("longflag"), each.findtext("default", ""))]
    assert scripted.run("register", [*defaults, "--plan", "run.json", "f.nrrd", "m.nrrd", "out.h5"]) == 0
    assert f"least = {first.report.jacobian_range[0]}\n" in capsys.readouterr().out


def test_nodes_may_be_two_visits(images):
    scene = slicer.vtkMRMLScene()
    _, report = on_nodes.register(*(loaded(scene, image, "volume.nrrd") for image in images[:2]), longitudinal=True)
    assert report.certified and report.plan["longitudinal"] and report.plan["symmetric"]
