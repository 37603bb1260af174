"""The penalty, the certificate and the corrector on tensors."""

import doctest
import importlib
import subprocess
import sys
from math import comb

import numpy as np
import pytest

import sitktopo as topo
from fields import array_of, hidden_fold
from references import lattice_jacobians
from stores import folded


@pytest.fixture
def door(torch):
    return importlib.import_module("sitktopo.torch")


@pytest.fixture
def flows(torch):
    def make(shape, amplitude=1.5, dtype=torch.float32, count=2):
        arrays = [folded(shape, seed, amplitude, 1.5, (1, 1, 1)) for seed in range(count)]
        return torch.from_numpy(np.stack(arrays)).movedim(-1, 1).to(dtype).contiguous()

    return make


def coefficients(flow):
    from sitktopo.torch import penalty

    count = flow.shape[1]
    hinge, corners = penalty._Hinge(np.eye(count), np.eye(count), 0, np.inf), penalty._corners(flow)
    return penalty.coefficients_of([hinge._edges(corners, axis) for axis in range(count)])


@pytest.mark.parametrize("shape", [(6, 5, 4), (7, 6)])
def test_the_coefficients_are_those_of_j(shape, flows, torch):
    """J at as many places as there are coefficients determines them."""
    flow, count = flows(shape, dtype=torch.float64, count=1), len(shape)
    places, degree = np.linspace(0, 1, count), count - 1
    basis = np.array([[comb(degree, i) * t**i * (1 - t) ** (degree - i) for i in range(count)] for t in places])
    whole = np.kron(np.kron(basis, basis), basis) if count == 3 else np.kron(basis, basis)
    ours = np.tensordot(whole, coefficients(flow)[:, 0].numpy(), 1)
    nodes = (flow[0].numpy() + np.indices(shape)).T
    assert np.allclose(np.sort(ours, 0), np.sort(lattice_jacobians(nodes, count).transpose(0, *range(count, 0, -1)), 0))


@pytest.mark.parametrize("shape", [(9, 8, 7), (20, 18)])
def test_the_coefficients_are_the_kernel_s(shape, flows, torch):
    """Where the kernel doesn't subdivide, its proved bound is its least coefficient."""
    flow = flows(shape, 0.2, torch.float64, 1)
    proof = topo.TopologyCertificationFilter().SetConvention("voxel").ComputeStatisticsOn()
    proof.Execute(flow[0])
    gaps = array_of(proof.GetLowerBoundImage()).T - coefficients(flow)[:, 0].amin(0).numpy()
    assert gaps.min() > -1e-10 and np.mean(np.abs(gaps) < 1e-10) > 0.98


@pytest.mark.parametrize("shape", [(4, 3, 4), (5, 6)])
@pytest.mark.parametrize("bounds", [(0.01, np.inf), (0.9, 1.1)])
def test_the_gradient(shape, bounds, door, torch, monkeypatch):
    monkeypatch.setattr("sitktopo.torch.penalty.CPU_CELLS", 12)
    flow = 0.4 * torch.randn(2, len(shape), *shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    flow.requires_grad_()
    assert door.fold_penalty(flow, *bounds) > 0
    assert torch.autograd.gradcheck(lambda f: door.fold_penalty(f, *bounds, "none"), flow, fast_mode=True)


@pytest.mark.parametrize("kind", ["float64", "float32", "float16", "bfloat16"])
@pytest.mark.parametrize("shape", [(12, 11, 10), (30, 28)])
def test_a_cell_with_no_penalty_is_certified(shape, kind, door, flows, torch):
    flow = flows(shape, dtype=getattr(torch, kind), count=1)
    zero = torch.zeros_like(flow, requires_grad=True)
    (penalty := door.FoldPenalty()(zero)).backward()
    assert penalty == 0 and not zero.grad.any()
    proof = topo.TopologyCertificationFilter().SetConvention("voxel").SetMinimumJacobian(0.2).ComputeStatisticsOn()
    proof.Execute(flow[0].double())
    proved, is_free = array_of(proof.GetLowerBoundImage()).T, door.fold_penalty(flow, 0.2, reduction="none")[0] == 0
    assert proved[is_free].min() > 0.2 and np.mean(is_free.numpy() == (proved > 0.2)) > 0.98 and not is_free.all()


def test_rounding_hides_no_cell_on_the_bound(door, torch):
    generator = torch.Generator().manual_seed(0)
    matrices = torch.eye(3) + 0.3 * torch.randn(200, 3, 3, generator=generator)
    for matrix in matrices[torch.det(matrices) > 0.1][:60]:
        flow = torch.einsum("ab,bxyz->axyz", matrix - torch.eye(3), torch.from_numpy(np.indices((2, 2, 2))).float())[
            None
        ]
        least = float(coefficients(flow.double()).min())
        assert door.fold_penalty(flow, least) > 0 and door.fold_penalty(flow, least - 0.002) == 0


def test_it_sees_a_fold_that_no_corner_shows(door, torch):
    flow = torch.from_numpy(array_of(hidden_fold()).T[None].copy())
    assert coefficients(flow)[[0, 2, 6, 8, 18, 20, 24, 26]].min() > 0 and door.fold_penalty(flow, 0) > 0


@pytest.mark.parametrize("shape", [(9, 8, 7), (12, 10)])
def test_the_conventions_agree(shape, door, flows, torch):
    flow, size = flows(shape, dtype=torch.float64), torch.tensor(shape)
    positions = flow.movedim(1, -1) + torch.from_numpy(np.indices(shape)).movedim(0, -1)
    spacing = (2.0, 0.7, 1.1)[: len(shape)]
    others = {
        "grid-sample": (((2 * positions + 1) / size - 1).flip(-1), None),
        "grid-sample-aligned": ((2 * positions / (size - 1) - 1).flip(-1), None),
        "bigstream": (flow.movedim(1, -1) * torch.tensor(spacing, dtype=torch.float64), spacing),
    }
    for convention, (other, steps) in others.items():
        settings = {"convention": convention, "spacing": steps}
        assert torch.allclose(
            door.fold_penalty(other, reduction="none", **settings), door.fold_penalty(flow, reduction="none")
        )
        assert door.certify(other, **settings)[1].violating_cells == door.certify(flow)[1].violating_cells > 0
        assert all(
            report.certified for report in door.certify(door.correct(other.float(), **settings), 0.01, **settings)
        )


def test_slabs_reductions_and_devices(door, flows, torch, monkeypatch):
    flow = flows((9, 8, 7), count=3)
    whole = door.fold_penalty(flow, reduction="none")
    monkeypatch.setattr("sitktopo.torch.penalty.CPU_CELLS", 120)
    with torch.autocast("cpu", torch.bfloat16):
        assert whole.shape == (3, 8, 7, 6) and torch.allclose(
            door.fold_penalty(flow, reduction="none"), whole, atol=1e-6
        )
    assert torch.isclose(door.fold_penalty(flow, reduction="sum"), door.fold_penalty(flow) * whole.numel())
    # It holds no values, so any tensor that was made on the CPU would clash with it.
    elsewhere = flow.to("meta").requires_grad_()
    door.fold_penalty(elsewhere).backward()
    assert elsewhere.grad.is_meta


@pytest.mark.filterwarnings("ignore:In the half voxel")
def test_descent_on_it_unfolds_a_flow(door, flows, torch):
    flow = flows((8, 8, 8), 1.0).requires_grad_()
    optimizer = torch.optim.Adam([flow], 0.02)
    assert not any(report.certified for report in door.certify(flow))
    for _ in range(150):
        optimizer.zero_grad()
        door.fold_penalty(flow, 0.1, reduction="sum").backward()
        optimizer.step()
    assert all(report.certified for report in door.certify(flow))


@pytest.mark.filterwarnings("ignore:In the half voxel")
@pytest.mark.parametrize("kind", ["float64", "float32", "float16", "bfloat16"])
@pytest.mark.parametrize("shape", [(12, 11, 10), (30, 28)])
def test_a_correction_is_certified_in_its_own_type(shape, kind, door, flows, torch):
    flow = flows(shape, 1.0, getattr(torch, kind)) + 3
    flow[1] = 0.25
    given = flow.clone().requires_grad_()
    corrected = door.correct(given)
    assert (corrected.shape, corrected.dtype) == (flow.shape, flow.dtype) and torch.equal(given, flow)
    assert [report.certified for report in door.certify(flow)] == [False, True] and torch.equal(corrected[1], flow[1])
    assert lattice_jacobians((corrected[0].detach().double().numpy() + np.indices(shape)).T, 3).min() > 0.01
    corrected.backward(flow)
    assert torch.equal(given.grad, flow)


def test_bad_input_is_named(door, torch):
    good = torch.zeros(2, 2, 5, 5)
    for function in (door.fold_penalty, door.certify, door.correct):
        for flow, settings, cause in [
            (good[0], {}, "N,C,X,Y"),
            (good.movedim(1, -1), {}, "N,C,X,Y"),
            (good.long(), {}, "floating-point"),
            (good.numpy(), {}, "not ndarray"),
            (good, {"convention": "grid-sample"}, r"N,X,Y\[,Z\],C"),
            (good, {"convention": "niftyreg"}, "no header"),
            (good, {"convention": "bigstream"}, "give the spacing"),
            (good, {"minimum_jacobian": 2, "maximum_jacobian": 1}, "out of order"),
        ]:
            with pytest.raises(topo.InputError, match=cause):
                function(flow, **settings)
    good[1, 0, 2, 2] = torch.nan
    assert door.fold_penalty(good).isnan()
    with pytest.raises(topo.InputError, match=r"Item 1: .* NaN"):
        door.certify(good)


def test_the_docstrings_examples(door):
    results = [doctest.testmod(module) for module in (door.flows, door.penalty)]
    assert all(result.attempted and not result.failed for result in results)


def test_the_extra_is_named(tmp_path):
    script = "import sys; sys.modules['torch'] = None; import sitktopo.torch"
    assert "`torch` extra" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr


@pytest.mark.parametrize(("shape", "amplitude"), [((48, 48), 2.5), ((64, 64), 4), ((14, 14, 14), 2.2)])
@pytest.mark.parametrize("seed", range(2))
def test_a_long_flow_in_half_precision_is_mended_with_its_rim(torch, door, shape, amplitude, seed):
    values = folded(shape, seed, amplitude, 3, (1, 1, 1))
    flow = torch.from_numpy(values).movedim(-1, 0)[None].bfloat16()
    mended = door.correct(flow)
    (report,) = door.certify(mended, 0.01)
    assert not door.certify(flow)[0].certified and report.certified and not report.rim.folded_cells
    least = (door.correct(flow.float()) - flow).norm()
    assert (mended.float() - flow).norm() < 1.5 * least
