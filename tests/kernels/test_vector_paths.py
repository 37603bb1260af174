import os
import subprocess
import sys
from pathlib import Path

import pytest

from sitktopo import kernels
from sitktopo.kernels.processor_baseline import vector_paths

KERNEL_TESTS = [
    "jacobian/test_certificate.py",
    "jacobian/test_measures.py",
    "jacobian/test_rim.py",
    "jacobian/test_screening.py",
    "correction/test_correction.py",
    "registration/test_operators.py",
    "registration/test_mind.py",
    "filters/registration/test_symmetric.py::test_easing_spares_mild_strain_and_treats_crushing_as_it_does_stretching",
    "test_inversion.py",
    "filters/registration/test_registration.py",
    "jacobian/test_beltrami_measure.py",
    "registration/test_beltrami_energy.py",
    "jacobian/test_spline_certificate.py",
    "correction/test_spline_correction.py",
    "filters/registration/test_spline_registration.py::test_the_criterions_gradient_is_its_derivative",
    "filters/registration/test_spline_registration.py::test_sweeps_minimise_the_model_with_its_bending",
    "correction/test_cyclic.py::test_every_variant_reaches_both_bounds_and_keeps_the_mean",
    "simulation/test_simulation.py::test_the_cost_is_the_papers_and_the_gradient_is_its_derivative",
    "simulation/test_simulation.py::test_label_volumes_are_exact",
]


def test_the_widest_path_of_this_processor_is_built():
    assert vector_paths() == kernels.AVAILABLE_PATHS


def test_kernels_leave_other_modules_their_names():
    assert not set(kernels.__all__) & {
        name for name, module in sys.modules.items() if "kernels" in str(getattr(module, "__file__", ""))
    }


@pytest.mark.parametrize("path", [path for path in kernels.AVAILABLE_PATHS if path != kernels.VECTOR_PATH])
def test_kernels_pass_on_the_other_paths(path):
    environment = {**os.environ, "SITKTOPO_VECTOR_PATH": path}
    version = subprocess.check_output([sys.executable, "-m", "sitktopo", "--version"], env=environment, text=True)
    assert f"vector path {path}" in version
    files = [Path(__file__).parents[1] / name for name in KERNEL_TESTS]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", *files],
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout
