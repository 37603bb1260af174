"""J as a measurement: both scans are treated alike, so no change is invented and the order doesn't matter."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import sitktopo as topo
from fields import array_of, centred, image_of, smooth_moves
from references import as_transform
from scans import error, known_pair, other_contrast, problem_of, texture
from sitktopo.cli.demo import flower
from sitktopo.core.workers import Workers
from sitktopo.registration.domain import ImageDomain, Scan
from sitktopo.registration.halfway import halfway_of, level_of
from sitktopo.registration.noise import noise_variance
from sitktopo.registration.order import exchanged
from sitktopo.registration.strain import ease

PLANE, VOLUME = (90, 84), (40, 42, 38)


def visit(size, seed, shrinks=0.0):
    """Its own pose, gain and noise, at half the anatomy's resolution. The middle loses that share of its volume."""
    rng, fine, count = np.random.default_rng(seed), tuple(2 * n for n in size), len(size)
    places, pose = centred(fine), sitk.AffineTransform(count)
    pose.SetCenter(size)
    pose.Rotate(0, 1, rng.normal(0, 0.03))
    pose.Translate(rng.uniform(-2, 2, count).tolist())
    flat = np.exp(-((np.linalg.norm(places, axis=-1, keepdims=True) / (0.25 * fine[0])) ** 4))
    bend = as_transform(image_of(places * flat * ((1 - shrinks) ** (-1 / count) - 1)))
    scan = sitk.BinShrink(sitk.Resample(texture(fine, width=3), sitk.CompositeTransform([bend, pose])), [2] * count)
    gain = np.exp(centred(size) @ rng.normal(0, 0.1, count) / size[0])
    return image_of((array_of(scan) * gain + rng.normal(0, 0.7, gain.shape)).astype("f4"), scan, vector=False)


def change(result, size, inner, outer):
    radius = np.linalg.norm(centred(size), axis=-1) / size[0]
    return array_of(topo.JacobianDeterminant(result.field))[(radius >= inner) & (radius < outer)] - 1


@pytest.mark.parametrize("size", [PLANE, VOLUME])
@pytest.mark.parametrize("loss", [0, 0.06])
def test_visits_show_their_change_and_no_other(size, loss):
    result = topo.Register(visit(size, 1), visit(size, 2, loss), longitudinal=True)
    assert change(result, size, 0, 0.1).mean() == pytest.approx(-loss, abs=0.007)
    assert loss or change(result, size, 0, 0.35).std() < 0.015
    assert result.report.certified and result.report.plan["symmetric"] and result.report.plan["longitudinal"]


@pytest.mark.parametrize("regrid", ["same", "turned axes", "coarser and cropped"])
def test_exchanging_the_visits_gives_the_inverse(regrid):
    first, second = visit(PLANE, 1), visit(PLANE, 2, 0.1)
    if regrid == "turned axes":
        second = sitk.Flip(sitk.PermuteAxes(second, [1, 0]), [True, False])
    elif regrid != "same":
        second = sitk.BinShrink(second[3:, :-4], [2, 1])
    there, back = (topo.Register(*pair, longitudinal=True).transform for pair in ((first, second), (second, first)))
    points = np.random.default_rng(0).uniform(50, 120, (50, 2))
    trips = np.array([back.TransformPoint(there.TransformPoint(point)) for point in points.tolist()])
    assert np.abs(trips - points).max() < (0.02 if second.GetSpacing() == first.GetSpacing() else 0.05)


def test_a_rescan_is_treated_alike_at_the_defaults_and_replays():
    first, second = visit(PLANE, 1), visit(PLANE, 2)
    result = topo.Register(first, second)
    assert result.report.plan["why"]["symmetry"]["code"] == "rescan"
    assert abs(change(result, PLANE, 0, 0.35).mean()) < 0.002
    assert np.array_equal(array_of(topo.Register(first, second, plan=result.report).field), array_of(result.field))


@pytest.mark.parametrize(
    "pair", [(flower(5, 0.0), flower(4, 0.6)), (known_pair(PLANE)[0], other_contrast(texture(PLANE))[5:])]
)
def test_the_plan_does_not_depend_on_the_order(pair):
    there, back = (topo.Register(*each).report.plan for each in (pair, pair[::-1]))
    assert np.allclose(np.array(there["start"]["matrix"]) @ back["start"]["matrix"], np.eye(4))
    assert all(there[key] == back[key] for key in there.keys() - {"start", "fingerprint"})


@pytest.mark.parametrize("metric", ["ssd", "ncc", "lncc", "mi", "ngf", "mind"])
def test_exchanging_the_scans_negates_the_force(metric, rng):
    problem = problem_of(*known_pair((30, 28, 26))[:2], metric)[0]
    levels = [level_of(halfway_of(each).shrunk(1.0), 1.0) for each in (problem, exchanged(problem))]
    halves = ndimage.gaussian_filter(rng.normal(0, 3, (6, *levels[0].domain.shape)), (0, 2, 2, 2)).astype("f4")
    one, other = (
        level.force(each).volumes for level, each in zip(levels, (halves, np.roll(halves, 3, 0)), strict=True)
    )
    scale = np.abs(one[:3]).max()
    assert scale > 0 and np.abs(one[:3] + other[:3]).max() < 1e-3 * scale


@pytest.mark.parametrize("axis", range(3))
def test_one_slice_of_a_volume_moves_halfway(axis):
    pair = known_pair(PLANE, amplitude=1.0)
    fixed, moving = (image_of(np.expand_dims(array_of(image), 2 - axis), vector=False) for image in pair[:2])
    field = topo.Register(fixed, moving, longitudinal=True).field
    assert error(image_of(np.delete(array_of(field).squeeze(), axis, -1)), pair[2], pair[0]) < 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spring"}, "Only the method 'fluid'"),
        ({"rigidMask": texture(PLANE) > 30}, "treats both visits alike"),
    ],
)
def test_what_would_favour_one_visit_is_refused(options, message):
    with pytest.raises(topo.InputError, match=message):
        topo.Register(*known_pair(PLANE)[:2], longitudinal=True, **options)


@pytest.mark.parametrize("deviation", [0.005, 0.03])
def test_the_noise_is_measured_beside_anatomy_and_a_stripped_background(deviation, rng):
    values = array_of(texture(VOLUME, width=5)) / 100
    values = (values + rng.normal(0, deviation, values.shape)) * (values > 0.2)
    scan = Scan(ImageDomain(values.shape, np.eye(4)), values.astype("f4")[None])
    assert 0.5 < noise_variance(scan) / deviation**2 < 1.5


@pytest.mark.parametrize("size", [(37, 30), (21, 18, 16)])
def test_easing_spares_mild_strain_and_treats_crushing_as_it_does_stretching(size, rng):
    def eased(moves):
        out = np.zeros((3, *(1, *size[::-1])[-3:]), np.float32)
        out[: len(size)] = np.moveaxis(moves, -1, 0).reshape(len(size), *out.shape[1:])
        ease(Workers(), ImageDomain(out.shape[1:], np.eye(4)), out, 1.0, 1.0, 100, np.empty_like(out))
        return np.moveaxis(out[: len(size)], 0, -1).reshape(moves.shape)

    mild = smooth_moves(size, 0.3, rng).astype("f4")
    assert np.array_equal(eased(mild), mild)
    for factor, is_spared in ((3.4, True), (1 / 3.4, True), (3.8, False), (1 / 3.8, False)):
        step = ((centred(size)[..., :1] > 0) * np.eye(len(size))[0] * (factor - 1)).astype("f4")
        assert np.array_equal(eased(step), step) == is_spared
    folded = smooth_moves(size, 1.2, rng).astype("f4")
    assert not topo.CertifyTopology(image_of(folded)).certified
    assert (
        topo.CertifyTopology(image_of(eased(folded))).violating_cells
        < 0.05 * topo.CertifyTopology(image_of(folded)).violating_cells
    )
