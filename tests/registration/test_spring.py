"""How the springs' strength maps to ITK's smoothing, and the paper's own scheme."""

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, image_of
from scans import error, known_pair
from sitktopo.registration.solvers.spring import itk_variance


@pytest.mark.parametrize(("sigma", "maximum_error"), [(0.5, 0.1), (0.7, 0.1), (1.0, 0.1), (2.0, 0.1), (1.0, 0.001)])
def test_the_variance_is_that_by_which_itks_demons_spread_a_spike(sigma, maximum_error):
    spike, flat = np.zeros((41, 41, 2)), sitk.Image(41, 41, sitk.sitkFloat32)
    spike[20, 20] = 1
    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetNumberOfIterations(1)
    demons.SetStandardDeviations(sigma)
    demons.SetMaximumError(maximum_error)
    spread = array_of(demons.Execute(flat, flat, image_of(spike)))[..., 0].sum(axis=0)
    assert itk_variance(sigma, maximum_error, 30) == pytest.approx(spread @ (np.arange(41) - 20) ** 2, rel=1e-3)


def test_the_papers_scheme_registers_too():
    fixed, moving, truth = known_pair((64, 64))
    composed, paper = (
        topo.SpringDemonsRegistrationFilter().SetScheme(scheme).Execute(fixed, moving)
        for scheme in ("composed", "paper")
    )
    assert max(error(composed, truth, fixed), error(paper, truth, fixed)) < 0.4
    assert np.abs(array_of(composed) - array_of(paper)).max() > 0.05
