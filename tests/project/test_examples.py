import re
import subprocess
import sys
from pathlib import Path

import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, pushed_node
from sitktopo.cli.demo import flower

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sitk.WriteImage(flower(5, 0.0), "fixed.nii.gz")
    sitk.WriteImage(flower(4, 0.6), "moving.nii.gz")
    sitk.WriteImage(pushed_node(), "warp.nii.gz")


def example(name, *arguments):
    return subprocess.check_output([sys.executable, ROOT / "examples" / name, *arguments], text=True)


def test_repair_example():
    verdicts = re.findall(r"verdict +(\w+)", example("repair_demons.py", "fixed.nii.gz", "moving.nii.gz"))
    assert verdicts == ["violated", "certified"]


def test_swap_example():
    assert example("swap_demons.py", "fixed.nii.gz", "moving.nii.gz").endswith(", certified\n")


def test_atlas_example():
    sitk.WriteImage(flower(4, 0.6) > 20, "labels.nii.gz")
    example("atlas_segmentation.py", "fixed.nii.gz", "moving.nii.gz", "labels.nii.gz")
    assert (array_of(sitk.ReadImage("segmentation.nii.gz")) == array_of(flower(5, 0.0) > 20)).mean() > 0.98


def test_multi_atlas_example_outvotes_a_wrong_atlas():
    arguments = []
    for number, (petals, turn, level) in enumerate([(4, 0.6, 1000), (5, 0.3, 20), (4, 0.2, 20)]):
        arguments += [f"atlas{number}.nii", f"labels{number}.nii"]
        sitk.WriteImage(flower(petals, turn), arguments[-2])
        sitk.WriteImage(flower(petals, turn) > level, arguments[-1])
    assert example("multi_atlas_segmentation.py", "fixed.nii.gz", *arguments).count("certified") == 3
    assert (array_of(sitk.ReadImage("segmentation.nii.gz")) == array_of(flower(5, 0.0) > 20)).mean() > 0.98


def test_disc_to_c_example():
    verdict, dice = example("disc_to_c.py", "c.png").split(", Dice")
    assert verdict == "certified" and float(dice) > 0.97 and Path("c.png").exists()


def test_atrophy_example():
    label, nucleus, other = map(float, re.findall(r"\d[\d.]*", example("recover_atrophy.py")))
    assert (label, nucleus, other) == pytest.approx((3, 0.85, 1), abs=0.04)


def test_elastix_example():
    verdicts = re.findall(r"verdict +(\w+)", example("repair_elastix.py", "fixed.nii.gz", "moving.nii.gz", "out.nii"))
    assert verdicts == ["violated", "certified"] and topo.CertifyTopology(topo.ReadField("out.nii")).certified


def test_lesion_example(data):
    scans = [data / f"brain_slices/OASIS-TRT-20-{subject}_slice118.nii.gz" for subject in (1, 2)]
    assert float(example("find_lesion.py", *scans, "lesion.png").split()[-1]) > 0.6
    assert sitk.ReadImage("lesion.png").GetWidth() > 1000


def test_zarr_example():
    assert re.findall(r"verdict +(\w+)", example("repair_zarr.py")) == ["violated", "certified"]


def test_training_example(torch, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    free, corrected, penalised, both = map(int, re.findall(r"(\d+) folded", example("train_without_folds.py")))
    assert 10 * penalised < free and corrected == both == 0
