"""`Register` at its defaults, on pairs that are spoilt in ordinary ways: it aligns them, or it says so."""

import json

import numpy as np
import pytest
import SimpleITK as sitk
from click.testing import CliRunner
from PIL import Image
from scipy import ndimage

import sitktopo as topo
from sitktopo.cli import main
from sitktopo.registration.intensities import robust_range
from sitktopo.registration.padding import filled, padding_of

PLANE, SOLID = (96, 96), (36, 40, 44)


def texture(shape, seed=0, width=2.5):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return (120 + 100 * np.tanh(noise / noise.std() / 2)).astype(np.float32)


def bent(values):
    """The scan through known waves, and some points with their true places in `values`, x first."""
    grid = np.indices(values.shape, float)
    truth = grid + 2 * np.sin(np.roll(grid, 1, 0) / 9)
    middle = (slice(None), *(slice(n // 3, -n // 3, 2) for n in values.shape))
    points = (each[middle].reshape(values.ndim, -1).T[:, ::-1] for each in (grid, truth))
    return sitk.GetImageFromArray(ndimage.map_coordinates(values, truth, mode="nearest")), *points


def error(result, points, targets):
    return np.linalg.norm([result.transform.TransformPoint(p) for p in points.tolist()] - targets, axis=1).mean()


@pytest.mark.parametrize("method", ["fluid", "spring", "bspline", "beltrami"])
@pytest.mark.parametrize("shape", [PLANE, SOLID])
def test_two_contrasts_get_mind_and_are_aligned(shape, method):
    fixed, *points = bent(texture(shape))
    result = topo.Register(fixed, sitk.GetImageFromArray(300 - texture(shape)), method)
    assert (result.report.metric, result.report.doubts) == ("mind", ()) and error(result, *points) < 0.6


def test_one_contrast_keeps_the_default_metric():
    report = topo.Register(bent(texture(PLANE))[0], sitk.GetImageFromArray(texture(PLANE))).report
    assert (report.metric, report.doubts) == ("lncc", ())


def test_a_named_metric_is_obeyed_and_doubted_if_it_cannot_match():
    with pytest.warns(UserWarning, match="differ in contrast"):
        report = topo.Register(bent(texture(PLANE))[0], sitk.GetImageFromArray(-texture(PLANE)), metric="lncc").report
    assert report.metric == "lncc" and len(report.doubts) == 1


@pytest.mark.parametrize(
    ("shape", "degrees"), [(PLANE, [90]), (PLANE, [-160]), (SOLID, [0, 0, 180]), (SOLID, [90, 0, 90])]
)
def test_any_turn_is_found(shape, degrees):
    fixed, points, targets = bent(texture(shape))
    euler = sitk.Euler2DTransform if len(shape) == 2 else sitk.Euler3DTransform
    moving, matrix = sitk.GetImageFromArray(texture(shape)), euler([0] * len(shape), *np.radians(degrees)).GetMatrix()
    moving.SetDirection(matrix)
    assert error(topo.Register(fixed, moving), points, targets @ np.reshape(matrix, (len(shape), -1)).T) < 0.5


def test_a_hot_spot_changes_nothing():
    fixed, *points = bent(values := texture(PLANE))
    values[10:18, 10:18] = 20_000
    assert robust_range(values[None], None)[1] < 230
    assert error(topo.Register(fixed, sitk.GetImageFromArray(values)), *points) < 0.3


def test_a_small_object_on_noise_is_no_hot_spot(rng):
    values = rng.normal(size=(1, *PLANE))
    values[0, 10:18, 10:18] = 100
    assert robust_range(values, None)[1] == 100


def test_padding_is_left_out():
    fixed, *points = bent(values := texture(SOLID))
    outside = np.hypot(*(np.indices(SOLID)[1:] - 21)) > 16
    padded = np.where(outside, np.float32(-3024), values)
    assert np.array_equal(padding_of(padded), outside) and filled(padded, outside).min() >= values.min()
    assert padding_of(values * ~outside) is None and padding_of(values - 1000) is None
    assert error(topo.Register(fixed, sitk.GetImageFromArray(padded)), *points) < 0.5


def command(folder, *options):
    arguments = [folder / "fixed.tif", folder / "moving.tif", "-o", folder / "found.mha", "--json", *options]
    result = CliRunner().invoke(main, ["register", *map(str, arguments)])
    assert result.stdout, result.stderr
    return result.exit_code, json.loads(result.stdout)


def save(folder, fixed, moving, dpi=72):
    for name, values, each in (("fixed", fixed, 72), ("moving", moving, dpi)):
        Image.fromarray(values.astype(np.uint8)).save(folder / f"{name}.tif", dpi=(each, each))


def test_colour_pictures_are_registered_and_stay_in_colour(tmp_path):
    fixed, moving = (
        each[..., None] * [1, 0.5, 0.8] for each in (sitk.GetArrayFromImage(bent(texture(PLANE))[0]), texture(PLANE))
    )
    save(tmp_path, fixed, moving)
    status, report = command(tmp_path, "--strict", "--warped", tmp_path / "warped.mha", "--plot", tmp_path / "plot.png")
    assert status == 0 and report["doubts"] == []
    assert np.abs(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "warped.mha")) - fixed)[8:-8, 8:-8].mean() < 3


def test_a_conflict_of_dpi_is_named(tmp_path):
    save(tmp_path, texture(PLANE), texture(PLANE), dpi=300)
    assert any("dpi" in warning for warning in command(tmp_path)[1]["warnings"])


def test_unrelated_scans_are_doubted_and_fail_only_if_strict(tmp_path):
    save(tmp_path, texture(PLANE), np.random.default_rng(0).random(PLANE) * 255)
    status, report = command(tmp_path)
    assert status == 0 and "unrelated" in report["doubts"][0] and set(report["doubts"]) <= set(report["warnings"])
    assert command(tmp_path, "--strict")[0] == 3


def test_a_mirrored_scan_is_doubted():
    with pytest.warns(UserWarning):
        report = topo.Register(bent(texture(PLANE))[0], sitk.GetImageFromArray(texture(PLANE)[:, ::-1])).report
    assert any("mirror image" in doubt for doubt in report.doubts)


def test_scans_that_hardly_meet_are_doubted():
    values = texture((96, 176))
    fixed, moving = sitk.GetImageFromArray(values[:, :96]), sitk.GetImageFromArray(values[:, 80:])
    moving.SetOrigin((80, 0))
    with pytest.warns(UserWarning):
        report = topo.Register(fixed, moving, affine=False).report
    assert any("share only 17%" in doubt for doubt in report.doubts)


@pytest.mark.parametrize("metric", [None, "mi"])
def test_two_aligned_contrasts_are_left_alone(metric, rng):
    values = texture(SOLID)
    other = np.abs(values - 130) + rng.normal(0, 4, SOLID) + 0.2 * texture(SOLID, 1)
    result = topo.Register(*map(sitk.GetImageFromArray, (values, other)), metric=metric)
    assert np.linalg.norm(sitk.GetArrayFromImage(result.field), axis=-1).mean() < 0.5


def test_two_halves_slide_past_each_other_further_than_their_detail_reaches():
    values = texture((128, 160), width=1.5)
    slid = np.concatenate([np.roll(values[:64], 7, axis=1), np.roll(values[64:], -7, axis=1)])
    result = topo.Register(*map(sitk.GetImageFromArray, (values, slid)))
    moves = sitk.GetArrayFromImage(result.field)[:, 25:-25]
    assert result.report.certified
    assert np.abs(moves[10:50] - [7, 0]).mean() < 0.3 and np.abs(moves[78:118] - [-7, 0]).mean() < 0.3


def test_a_missing_affine_stage_is_doubted():
    disc = np.hypot(*(np.indices(PLANE) - 47.5)) < 36
    values = disc * (texture(PLANE, width=5) + 200)
    with pytest.warns(UserWarning, match="affine stage"):
        topo.Register(*map(sitk.GetImageFromArray, (values, np.rot90(values))), affine=False)
