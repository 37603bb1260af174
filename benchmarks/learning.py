"""The fold penalty against the usual one, on central differences: in training, and for time and memory."""

import copy
import itertools
from functools import partial

import numpy as np
import SimpleITK as sitk
import torch
from torch import nn
from torch.nn import functional

import datasets
from measuring import THREADS, header, measured, row, run_part
from sitktopo.errors import muted
from sitktopo.torch import certify, correct, fold_penalty

SHAPE = (144, 176)
TRAINED_ON, KEPT_OUT = range(6), range(6, 10)
SHARED_STEPS, OWN_STEPS = 1500, 400
SMOOTHNESS = 0.1
# Both penalties get each of these least Jacobians and weights.
SETTINGS = ((0, 10), (0, 100), (0, 1000), (0.25, 10), (0.25, 50))


def central_penalty(flow, minimum_jacobian=0.0):
    """The mean of the negative part of J, as in Mok and Chung's SYMNet."""
    count = flow.shape[1]
    inner = [slice(1, -1)] * count
    columns = []
    for axis in range(count):
        ahead, behind = (flow[(..., *inner[:axis], part, *inner[axis + 1 :])] for part in (slice(2, None), slice(-2)))
        columns.append([(ahead[:, c] - behind[:, c]) / 2 + (c == axis) for c in range(count)])
    if count == 2:
        jacobian = columns[0][0] * columns[1][1] - columns[0][1] * columns[1][0]
    else:
        a, b, c = columns
        jacobian = sum(a[i - 2] * (b[i - 1] * c[i] - b[i] * c[i - 1]) for i in range(3))
    return (minimum_jacobian - jacobian).relu().mean()


class Network(nn.Module):
    """A U-Net as VoxelMorph has, with nearest-neighbour upsampling, whose last layers see the scans at full size."""

    def __init__(self, width=24):
        super().__init__()
        layer = partial(nn.Conv2d, kernel_size=3, padding=1)
        self.down = nn.ModuleList(layer(given, width, stride=2) for given in (2, width, width, width))
        self.up = nn.ModuleList(layer(2 * width, made) for made in (width, width, 12))
        self.fine, self.flow = layer(14, 8), layer(8, 2)
        nn.init.normal_(self.flow.weight, std=1e-4)
        nn.init.zeros_(self.flow.bias)

    def forward(self, pairs):
        levels = [pairs.contiguous(memory_format=torch.channels_last)]
        for layer in self.down:
            levels.append(functional.leaky_relu(layer(levels[-1]), 0.2))
        features = levels.pop()
        for layer in (*self.up, self.fine):
            larger = functional.interpolate(features, scale_factor=2)
            features = functional.leaky_relu(layer(torch.cat([larger, levels.pop()], 1)), 0.2)
        return 4 * self.flow(features)


def warped(images, flow, mode="bilinear"):
    positions = flow.movedim(1, -1) + torch.from_numpy(np.indices(SHAPE, np.float32)).movedim(0, -1)
    return functional.grid_sample(
        images, (2 * positions / (torch.tensor(SHAPE) - 1) - 1).flip(-1), mode, align_corners=True
    )


def local_correlation(one, other, side=7):
    moments = torch.cat([one, other, one * one, other * other, one * other], 1)
    for shape in ((side, 1), (1, side)):
        moments = functional.conv2d(moments, torch.full((5, 1, *shape), 1 / side), padding="same", groups=5)
    a, b, aa, bb, ab = moments.unbind(1)
    return ((ab - a * b) ** 2 / ((aa - a * a) * (bb - b * b) + 1e-5)).mean()


def slices(data):
    """The scans and their labels, each stretched so that its brain fills the same box."""
    scans, labels = [], []
    for pair in map(partial(datasets.slice_pair, data), datasets.BRAIN_PAIRS):
        for images in ((pair.fixed, pair.fixed_labels), (pair.moving, pair.moving_labels)):
            scan, own = (np.squeeze(sitk.GetArrayFromImage(each)).astype(np.float32) for each in images)
            box = tuple(slice(line.min() - 8, line.max() + 9) for line in np.nonzero(scan))
            turn = np.transpose if scan[box].shape[0] > scan[box].shape[1] else np.asarray
            scan, own = (
                torch.from_numpy(turn(each[box]).copy())[None, None]
                for each in (scan / np.quantile(scan[scan > 0], 0.99), own)
            )
            scans.append(functional.interpolate(scan.float(), SHAPE, mode="bilinear"))
            labels.append(functional.interpolate(own, SHAPE, mode="nearest-exact"))
    return torch.cat(scans), torch.cat(labels)


def train(network, scans, steps, penalty, seed):
    """Six subjects are few, so each scan is flipped and bent at random."""
    torch.manual_seed(seed)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        bends = functional.interpolate(1.5 * torch.randn(4, 2, 7, 8), SHAPE, mode="bicubic")
        pairs = warped(scans[torch.randperm(len(scans))[:4]], bends).reshape(2, 2, *SHAPE)
        pairs = pairs.flip([axis for axis in (2, 3) if torch.rand(()) < 0.5])
        flow = network(pairs)
        roughness = sum(flow.diff(dim=axis).square().mean() for axis in (2, 3))
        loss = SMOOTHNESS * roughness - local_correlation(pairs[:, :1], warped(pairs[:, 1:], flow)) + penalty(flow)
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return network


def dice(fixed, moving, flow):
    scores = []
    for one, other, moved in zip(fixed, moving, warped(moving, flow, "nearest"), strict=True):
        shared = [label for label in one.unique() if label and min((one == label).sum(), (other == label).sum()) >= 50]
        scores.append(
            np.mean([2 * ((one == n) & (moved == n)).sum() / ((one == n).sum() + (moved == n).sum()) for n in shared])
        )
    return f"{np.mean(scores):.4f}"


def training(data):
    scans, labels = slices(data)
    fixed, moving = map(list, zip(*itertools.permutations(KEPT_OUT, 2), strict=True))
    score = partial(dice, labels[fixed], labels[moving])
    torch.manual_seed(0)
    start = train(Network(), scans[TRAINED_ON], SHARED_STEPS, lambda flow: 0, seed=1)
    ways = [("none", "", 0, lambda flow: 0)]
    for name, penalty in (("central differences", central_penalty), ("`fold_penalty`", fold_penalty)):
        ways += [(name, least, weight, partial(penalty, minimum_jacobian=least)) for least, weight in SETTINGS]
    print(f"Unregistered Dice: {score(torch.zeros(len(fixed), 2, *SHAPE))}\n")
    header("penalty", "least J", "weight", "Dice", "folded cells a pair", "Dice after `correct`")
    for name, least, weight, penalty in ways:
        network = train(copy.deepcopy(start), scans[TRAINED_ON], OWN_STEPS, lambda f, w=weight, p=penalty: w * p(f), 2)
        with torch.no_grad(), muted():
            flow = network(torch.cat([scans[fixed], scans[moving]], 1))
            folded = np.mean([report.violating_cells for report in certify(flow)])
            row(name, least, weight or "", score(flow), f"{folded:.1f}", score(correct(flow)))


def cost(data):
    torch.manual_seed(0)
    smooth = functional.interpolate(1.5 * torch.randn(1, 3, 27, 32, 38), (160, 192, 224), mode="trilinear")
    flows = {
        "8 x 160 x 192": smooth[0, :2, ..., :8].movedim(-1, 0).contiguous(),
        "160 x 192 x 224": smooth,
        "160 x 192 x 224, white noise": torch.randn_like(smooth),
    }
    header("flow", "cells that offend", "usual: seconds", "peak MB", "ours: seconds", "peak MB", "time / usual")
    for name, flow in flows.items():
        share, flow = (fold_penalty(flow, reduction="none") > 0).float().mean(), flow.clone().requires_grad_()
        usual, ours = (
            measured(lambda f=flow, p=penalty: torch.autograd.grad(p(f), f), 2)[1:]
            for penalty in (central_penalty, fold_penalty)
        )
        figures = (text for seconds, peak in (usual, ours) for text in (f"{seconds:.3f}", f"{peak / 1e6:.0f}"))
        row(name, f"{share:.1%}", *figures, f"{ours[0] / usual[0]:.1f}")


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    run_part(__doc__, training, cost)
