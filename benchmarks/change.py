"""How much change a registration invents between two visits, and how much of a known loss it finds."""

import warnings

import numpy as np
import SimpleITK as sitk
from scipy import fft, ndimage

import datasets
import peers
import sitktopo as topo
from measuring import header, row, run_part
from tasks import sampled

warnings.simplefilter("ignore")
# Four gyri of the right temporal lobe, and the left postcentral and rostral middle frontal ones.
ATROPHIC = (2009, 2015, 2030, 2007, 1022, 1027)


def on(grid, values):
    image = sitk.GetImageFromArray(values, values.ndim > 3)
    image.CopyInformation(grid)
    return image


def shrinking(labels, loss):
    """The curl-free map under which those gyri lose that share of their volume, and nothing else changes."""
    near = ndimage.distance_transform_edt(~np.isin(sitk.GetArrayViewFromImage(labels), ATROPHIC)) <= 2.5
    spectrum = fft.rfftn(loss * ndimage.gaussian_filter(near.astype(np.float32), 2))
    z, y, x = (
        2 * np.pi * each(n) for each, n in zip((fft.fftfreq, fft.fftfreq, fft.rfftfreq), near.shape, strict=True)
    )
    waves = x, y[:, None], z[:, None, None]
    spectrum /= sum(each**2 for each in waves) + 1e-12
    voxels = np.stack([fft.irfftn(1j * each * spectrum, near.shape) for each in waves], axis=-1)
    axes = np.reshape(labels.GetDirection(), (3, 3)) * labels.GetSpacing()
    return sitk.DisplacementFieldTransform(on(labels, voxels @ axes.T))


def rescan(brain, transform, rng):
    """At 2 mm, with a gain of its own and Rician noise of 2%."""
    scan = sitk.BinShrink(sitk.Resample(brain, transform, sitk.sitkBSpline), [2] * 3)
    values = sitk.GetArrayFromImage(scan)
    deviation = 0.02 * np.quantile(values[values > values.mean()], 0.8)
    values = values * np.exp(ndimage.zoom(rng.normal(0, 0.06, (3, 3, 3)), np.divide(values.shape, 3), order=2))
    return on(scan, np.abs(values + rng.normal(0, deviation, (*values.shape, 2)) @ [1, 1j]).astype(np.float32))


def percent(transform, regions):
    rows = topo.LabelVolumeChange(sampled(transform, regions), regions)
    return np.array([100 * (each.factor - 1) for each in rows if each.label and each.before >= 2000])


def visits(data):
    """Brains 3, 5 and 7 took no part in the tuning."""
    methods = {
        "`Register`": lambda *scans: topo.Register(*scans).transform,
        "`longitudinal=True`": lambda *scans: topo.Register(*scans, longitudinal=True).transform,
        "greedy": peers.greedy_from_raw,
    }
    header("brain", "loss", "method", "RMS error, %", "mean error, %", "share of the loss found")
    for subject in (3, 5, 7):
        pair, rng = datasets.brain_pair(data, subject), np.random.default_rng(subject)
        brain, labels = (sitk.ConstantPad(each, [4] * 3, [4] * 3) for each in (pair.fixed, pair.fixed_labels))
        centre = brain.TransformContinuousIndexToPhysicalPoint([n / 2 for n in brain.GetSize()])
        for loss in (0, 0.06):
            poses = [sitk.Euler3DTransform(centre, *rng.normal(0, 0.02, 3), rng.normal(0, 1.5, 3)) for _ in range(2)]
            truth = sitk.CompositeTransform([shrinking(labels, loss), poses[0]])
            scans = rescan(brain, truth, rng), rescan(brain, poses[1], rng)
            regions = datasets.labels_on(scans[0], labels, truth)
            true = percent(truth, regions)
            for name, method in methods.items():
                found = percent(method(*scans), regions)
                share = f"{np.polyfit(true, found, 1)[0]:.2f}" if loss else ""
                row(
                    subject,
                    loss,
                    name,
                    f"{np.sqrt(np.mean((found - true) ** 2)):.2f}",
                    f"{np.mean(found - true):+.2f}",
                    share,
                )


if __name__ == "__main__":
    run_part(__doc__, visits)
