import csv
import itertools
import json

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from commands import run
from datasets import atrophy_cases
from fields import array_of, centred, image_of, on_random_grid, scalars, smooth_moves
from references import grid_matrix, jacobians_at, landing_indices, sampled_range
from scans import configured
from sitktopo import kernels

SKULL, FLUID, TISSUE, NUCLEUS = range(4)


def head(size):
    radius = np.linalg.norm(centred(size) / size, axis=-1)
    labels = image_of(
        np.select([radius < 0.18, radius < 0.32, radius < 0.45], [3, 2, 1]).astype(np.uint8), vector=False
    )
    labels.SetSpacing((1, 1.2, 1.4)[: len(size)])
    labels.SetDirection(np.roll(np.eye(len(size)), 1, axis=0).ravel().tolist())
    return labels


def simulation(**settings):
    return configured(topo.VolumeChangeSimulationFilter(), settings)


def volumes_by_quadrature(field, labels):
    """In voxels. Two Gauss points along each axis integrate J exactly over an eighth of a cell."""
    nodes, count, totals = landing_indices(field), field.GetDimension(), 0
    for place in itertools.product(np.add.outer([0.25, 0.75], np.array([-1, 1]) / 4 / 3**0.5).ravel(), repeat=count):
        owners = array_of(labels)[tuple(slice(1, None) if t > 0.5 else slice(-1) for t in place[::-1])]
        totals += np.bincount(owners.ravel(), jacobians_at(nodes, place).ravel(), array_of(labels).max() + 1) / 4**count
    return totals


@pytest.mark.parametrize("size", [(13, 9), (11, 6, 5), (7, 1, 6)])
def test_label_volumes_are_exact(size, rng):
    long = tuple(n for n in size if n > 1)
    field = on_random_grid(smooth_moves(long, 0.8, rng), rng)
    labels = scalars(rng.integers(0, 3, long[::-1], np.uint8), field)
    expected = volumes_by_quadrature(field, labels) * abs(np.linalg.det(grid_matrix(field)))
    if long != size:
        moves = np.insert(landing_indices(field) - np.indices(long).T, 1, 0, axis=-1)[:, None]
        expected, field = volumes_by_quadrature(field, labels), image_of(moves)
        labels = scalars(array_of(labels)[:, None], field)
    table = topo.LabelVolumeChange(field, labels)
    assert [row.after for row in table] == pytest.approx(expected)
    assert sum(row.before for row in table) == pytest.approx(
        np.prod(np.array(long) - 1) * abs(np.linalg.det(grid_matrix(field)))
    )


@pytest.mark.parametrize("factor", [0.85, 0.5, 1.4])
@pytest.mark.parametrize("size", [(64, 56), (34, 32, 30)])
def test_a_structure_changes_fluid_takes_it_up_and_the_skull_stays(size, factor):
    labels = head(size)
    process = simulation(VolumeFactors={NUCLEUS: factor}, FreeLabels=[FLUID], FixedLabels=[SKULL])
    field, before = process.Execute(labels), np.bincount(array_of(labels).ravel())
    ratios = volumes_by_quadrature(field, labels) / before
    assert ratios[[NUCLEUS, TISSUE]] == pytest.approx([factor, 1], rel=0.01) and (ratios[FLUID] > 1) == (factor < 1)
    assert not array_of(field)[array_of(labels) == SKULL].any() and sampled_range(field, 3)[0].min() > 0.01
    assert (array_of(process.GetWarpedLabels()) == NUCLEUS).sum() == pytest.approx(factor * before[NUCLEUS], rel=0.01)
    bright = array_of(process.WarpImage(labels == NUCLEUS))
    assert bright.sum() == pytest.approx(factor * before[NUCLEUS], rel=0.05) and bright.dtype == np.float32


def test_a_target_image_is_met_point_by_point_and_itk_comes_back():
    wanted = 1 - 0.5 * np.exp(-(centred((50, 44)) ** 2).sum(axis=-1) / 60)
    import itk

    field = simulation(TargetJacobian=itk.image_from_array(wanted.astype(np.float32, "C"))).Execute()
    assert np.abs(itk.array_from_image(topo.JacobianDeterminant(field)) - wanted).max() < 0.02


@pytest.mark.parametrize("size", [(19, 9), (18, 7, 6)])
def test_the_cost_is_the_papers_and_the_gradient_is_its_derivative(size, rng):
    count, wanted = len(size), rng.uniform(0.5, 1.5, size[::-1])

    def cost(moves):
        gaps = [
            jacobians_at(np.indices(size).T + moves, corner)
            - wanted[tuple(slice(1, None) if t else slice(-1) for t in corner[::-1])]
            for corner in itertools.product((0, 1), repeat=count)
        ]
        return np.sum(np.square(gaps)) / 2 / 2**count

    def as_volumes(moves):
        padded = np.pad(np.moveaxis(moves, -1, 0).reshape(count, -1, *size[1::-1]), [(0, 3 - count)] + [(0, 0)] * 3)
        return np.ascontiguousarray(padded, np.float32)

    moves, direction = smooth_moves(size, 0.4, rng), smooth_moves(size, 1e-5, rng)
    out = 0 * as_volumes(moves)
    targets, rows = np.stack([wanted] * 2).reshape(2, *out.shape[1:]).astype("f4"), np.prod(size[1:])
    value = kernels.corner_targets.add_derivative(as_volumes(moves), np.ones(3, "f4"), targets, None, out, 0, rows)
    assert value == pytest.approx(cost(moves), rel=1e-4)
    assert (out * as_volumes(direction)).sum() == pytest.approx(
        (cost(moves + direction) - cost(moves - direction)) / 2, rel=1e-3
    )


@pytest.mark.parametrize("factor", [0.85, 0.5])
def test_a_real_hippocampus(factor, data):
    _, labels, label, (free, fixed) = next(atrophy_cases(data))
    field = simulation(VolumeFactors={label: factor}, FreeLabels=free, FixedLabels=fixed).Execute(labels)
    where = np.argwhere(array_of(labels) == label)[:, ::-1]
    box = tuple(map(slice, (where.min(axis=0) - 1).tolist(), (where.max(axis=0) + 2).tolist()))
    assert volumes_by_quadrature(field[box], labels[box])[label] / len(where) == pytest.approx(factor, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"VolumeFactors": {NUCLEUS: 0}}, "above 0"),
        ({"VolumeFactors": {9: 0.5}}, "9 is absent.*0, 1, 2, 3"),
        ({"VolumeFactors": {NUCLEUS: 0.5}, "FreeLabels": [7]}, "7 is absent"),
        ({"VolumeFactors": {NUCLEUS: 0.5}, "FixedLabels": [NUCLEUS]}, "two roles"),
        ({"VolumeFactors": {NUCLEUS: 0.5}, "FixedLabels": [SKULL]}, "wall in"),
        ({"VolumeFactors": {NUCLEUS: 0.5}, "FixedLabels": [TISSUE], "FreeLabels": [FLUID]}, "wall in"),
        ({"VolumeFactors": {TISSUE: 3}, "FixedLabels": [SKULL], "FreeLabels": [FLUID]}, "too few free"),
        ({"TargetJacobian": sitk.Cast(head((30, 30)), sitk.sitkFloat32)}, r"is 0 at voxel \(0, 0\)"),
        ({}, "Set either"),
    ],
)
def test_bad_input_names_the_cause(settings, message):
    with pytest.raises(topo.InputError, match=message):
        simulation(**settings).Execute(head((30, 30)))


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sitk.WriteImage(head((48, 48)), "labels.nii.gz")
    saved = "--image labels.nii.gz --warped w.nii --warped-labels l.nii --inverse i.nii --volume-table v.csv"
    result = run(f"simulate labels.nii.gz --factor 3=0.5 --free 1 --fixed 0 -o atrophy.nii.gz --json {saved}")
    assert json.loads(result.stdout)["volumes"][NUCLEUS]["factor"] == pytest.approx(0.5, rel=0.01)
    assert run("check atrophy.nii.gz --labels labels.nii.gz --volume-table again.tsv").exit_code == 0
    for name, separator in (("v.csv", ","), ("again.tsv", "\t")):
        rows = list(csv.DictReader((tmp_path / name).read_text().splitlines(), delimiter=separator))
        assert float(rows[NUCLEUS]["factor"]) == pytest.approx(0.5, rel=0.01)
    assert run("apply i.nii labels.nii.gz -o again.nii").exit_code == 0
    assert array_of(sitk.ReadImage("again.nii")) == pytest.approx(array_of(sitk.ReadImage("w.nii")), abs=1e-4)
    assert (array_of(sitk.ReadImage("l.nii")) == NUCLEUS).sum() == pytest.approx(
        int(rows[NUCLEUS]["voxels"]) / 2, abs=2
    )
    for bad in ("3", "3=x", "3=-1", "3=0.5 --factor 3=0.6"):
        assert run(f"simulate labels.nii.gz --factor {bad} -o o.nii").exit_code == 2


def test_a_field_for_slicer_is_built_for_its_cubic(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = sitk.Image([32, 32], sitk.sitkUInt8)
    labels[10:22, 10:22] = 1
    sitk.WriteImage(labels, "labels.mha")
    line = "simulate labels.mha --factor 1=0.05 --free 0 --convention slicer -o out.nii --inverse back.nii --json"
    assert json.loads(run(line).stdout)["interpolator"] == "cubic"
    for name in ("out.nii", "back.nii"):
        assert topo.CertifyTopology(topo.ReadField(name, "slicer"), interpolator="cubic").certified
