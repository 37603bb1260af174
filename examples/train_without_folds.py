"""Train a tiny network with and without the fold penalty, on shapes that it draws. It needs the `torch` extra."""

import warnings

import torch
from torch import nn
from torch.nn import functional

from sitktopo.torch import FoldPenalty, certify, correct

warnings.filterwarnings("ignore", "In the half voxel")
SIDE = 32
indices = torch.stack(torch.meshgrid(*[torch.arange(float(SIDE))] * 2, indexing="ij"))


def flowers(count):
    """Pairs of them, with random petals."""
    x, y = indices - SIDE / 2
    petals, turn = torch.randint(3, 6, (count, 2, 1, 1)), 6.3 * torch.rand(count, 2, 1, 1)
    return torch.sigmoid(9 + 3 * torch.sin(petals * torch.atan2(y, x) + turn) - torch.hypot(x, y))


def mismatch(pairs, flow):
    grid = (2 * (indices + flow) / (SIDE - 1) - 1).movedim(1, -1).flip(-1)
    return (functional.grid_sample(pairs[:, 1:], grid, align_corners=True) - pairs[:, :1]).square().mean()


for weight in (0, 1):
    torch.manual_seed(0)
    layers = [nn.Conv2d(2, 12, 5, padding=2), nn.Tanh(), nn.Conv2d(12, 12, 5, padding=2), nn.Tanh()]
    network, penalty = nn.Sequential(*layers, nn.Conv2d(12, 2, 5, padding=2)), FoldPenalty(minimum_jacobian=0.1)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(300):
        flow = network(pairs := flowers(4))
        optimizer.zero_grad()
        (mismatch(pairs, flow) + weight * penalty(flow)).backward()
        optimizer.step()

    with torch.no_grad():
        flow = network(pairs := flowers(16))
        for name, own in (("as predicted", flow), ("corrected", correct(flow))):
            folded = sum(report.violating_cells for report in certify(own))
            print(f"weight {weight}, {name}: {folded} folded cells, mismatch {mismatch(pairs, own):.4f}")
