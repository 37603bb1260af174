"""An option that is given twice is used twice or refused. Chains of starts, and the fill of what is warped."""

from pathlib import Path

import click
import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from commands import run
from fields import array_of, image_of, zeros
from scans import known_pair
from sitktopo.cli import main

COMMANDS = {name: each for name, each in main.commands.items() if name != "batch"} | {
    f"batch {name}": each for name, each in main.commands["batch"].commands.items()
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", COMMANDS)
def test_no_option_of_any_command_drops_a_value(name):
    parameters = COMMANDS[name].params
    files = " ".join("a.nii" for each in parameters if isinstance(each, click.Argument))
    single = [each for each in parameters if isinstance(each, click.Option) and not each.multiple]
    for option in (each for each in single if each.secondary_opts or not each.is_flag):
        value = option.type.choices[0] if isinstance(option.type, click.Choice) else 1
        first, last = option.opts[0], option.opts[-1]
        twice = f"{first} {option.secondary_opts[0]}" if option.is_flag else f"{first} {value} {last}={value}"
        output = "-o b.nii" * (option.name != "output" and any(each.name == "output" for each in single))
        result = run(f"{name} {files} {output} {twice}")
        assert result.exit_code == 2 and first in result.stderr and "2 times" in result.stderr, twice
    assert not list(Path().iterdir())


def test_a_plain_flag_may_be_repeated():
    sitk.WriteImage(image_of(zeros((4, 4))), "still.mha")
    assert run("check still.mha -q --quiet --json --json").exit_code == 0


def test_labels_and_another_interpolation_are_refused():
    result = run("apply a.tfm b.nii -o c.nii --labels --interpolation cubic")
    assert result.exit_code == 2 and "only one" in result.stderr


@pytest.fixture
def starts():
    """A quarter turn and then a shift lead from fixed to moving. The other order ends far away."""
    moving = known_pair((40, 40))[0]
    turn, shift = sitk.Euler2DTransform((19.5, 19.5), np.pi / 2), sitk.TranslationTransform(2, (30, 0))
    truth = sitk.CompositeTransform([shift, turn])
    moving.SetOrigin((30, 0))
    fixed = sitk.Resample(moving, (40, 40), truth)
    field = sitk.TransformToDisplacementField(turn, size=(40, 40), outputOrigin=(0, 0), outputSpacing=(1, 1))
    for name, image in (("fixed", fixed), ("moving", moving), ("turn", field)):
        sitk.WriteImage(image, f"{name}.mha")
    sitk.WriteTransform(turn, "turn.tfm")
    sitk.WriteTransform(shift, "shift.tfm")
    return lambda path: np.hypot(
        *np.subtract(topo.ReadTransform(path).TransformPoint((9, 14)), truth.TransformPoint((9, 14)))
    )


@pytest.mark.parametrize(("first", "method"), [("turn.mha", "fluid"), ("turn.tfm", "fluid"), ("turn.tfm", "bspline")])
def test_a_chain_of_starts_acts_in_the_order_given(first, method, starts):
    chain = f"--initial-transform {first} --initial-transform shift.tfm"
    assert run(f"register fixed.mha moving.mha -o found.h5 --no-affine --method {method} {chain}").exit_code == 0
    assert starts("found.h5") < 0.5


def test_a_batch_takes_a_chain_of_starts_or_one(starts):
    Path("pairs.csv").write_text("fixed,moving,initial_transform\nfixed.mha,moving.mha,turn.mha | shift.tfm\n")
    (row,) = topo.RunBatch("register", "pairs.csv", "out", affine=False).rows
    assert starts(row["output"]) < 0.5 and row["initial_transform"].count("|") == 1
    chain = "--initial-transform turn.mha --initial-transform shift.tfm"
    assert (
        "done earlier       1" in run(f"batch register moving.mha --fixed fixed.mha -o out --no-affine {chain}").stdout
    )
    topo.WriteTransform(topo.ReadTransform(["turn.tfm", "shift.tfm"]), "both.h5")
    for given, reused in (("both.h5", False), ([Path("both.h5")], True)):
        (row,) = topo.RunBatch(
            "register", "moving.mha", "out", fixed="fixed.mha", affine=False, initial_transform=given
        ).rows
        assert row["reused"] == reused and starts(row["output"]) < 0.5
    assert '"initial_transform": {' in Path("out/reports/moving_register.json").read_text()


def test_register_fills_what_the_moving_scan_lacks():
    fixed = known_pair((40, 40))[0]
    sitk.WriteImage(fixed, "fixed.mha")
    sitk.WriteImage(fixed[:30, :], "moving.mha")
    line = "register fixed.mha moving.mha -o found.mha --no-affine --fill -1000"
    assert "--warped" in run(line).stderr and run(f"{line} --warped warped.mha").exit_code == 0
    warped = array_of(sitk.ReadImage("warped.mha"))
    assert (warped[:, 36:] == -1000).all() and (warped[5:-5, 5:25] > -1000).all()


def test_simulate_fills_what_the_scan_lacks():
    labels = sitk.GetImageFromArray(np.pad(np.ones((8, 8), np.uint8), 8))
    sitk.WriteImage(labels, "labels.mha")
    sitk.WriteImage(labels[:18, :], "scan.mha")
    assert run("simulate labels.mha -o u.mha --factor 1=0.8 --image scan.mha --warped w.mha --fill -9").exit_code == 0
    warped = array_of(sitk.ReadImage("w.mha"))
    assert (warped[:, 21:] == -9).all() and warped[12, 12] == 1
