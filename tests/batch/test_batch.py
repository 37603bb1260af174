import dataclasses
import json
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
import SimpleITK as sitk
from click.testing import CliRunner

import sitktopo as topo
from cohorts import at_work, column, corrected_files, is_gone, records, summary_of, wait_for, write_fields
from fields import array_of, image_of, zeros
from scans import known_pair
from sitktopo.batch import driver
from sitktopo.batch.kinds import KINDS
from sitktopo.batch.local import share_cores
from sitktopo.cli import main
from sitktopo.cli.demo import flower

STORED = Path(__file__).parents[1] / "stored"


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_fields("in", 3)


@pytest.fixture
def in_process(monkeypatch):
    """Spares the start of processes, in tests that are not about them."""
    threads = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    monkeypatch.setattr(
        driver, "run_locally", lambda jobs, *_: ((key, job.carry_out(threads)) for key, job in jobs.items())
    )


def test_a_bad_subject_stops_no_other(fields):
    Path("in/cut.nii.gz").write_bytes(fields[0].read_bytes()[:900])
    result = run("batch correct in/s00.nii.gz in/cut.nii.gz in/absent.nii in/s01.nii.gz -o out --min-jacobian 0.2")
    rows = summary_of("out")
    assert result.exit_code == 2 and result.stderr.count("/4]") == 4
    assert column(rows, "id") == ["s00", "cut", "absent", "s01"]
    assert column(rows, "status") == ["certified", "failed", "failed", "certified"]
    assert "cut.nii.gz" in rows[1]["message"] and "does not exist" in rows[2]["message"]
    assert list(corrected_files("out")) == ["s00_corrected.nii.gz", "s01_corrected.nii.gz"]
    alone = topo.DisplacementFieldTopologyCorrection(topo.ReadField(fields[1]), 0.2)
    assert (array_of(topo.ReadField(rows[3]["output"])) == array_of(alone)).all()


def test_check_gives_the_single_commands_figures(in_process):
    sitk.WriteImage(image_of(zeros((4, 4, 4))), "in/still.mha")
    result = run("batch check in/still.mha in/s00.nii.gz -o out --json --save jacobian-map --save plot")
    report, single = json.loads(result.stdout), json.loads(run("check in/s00.nii.gz --json").stdout)
    assert (result.exit_code, report["certified"], report["format_version"]) == (1, False, 1)
    assert column(report["rows"], "status") == ["certified", "violated"]
    assert report["rows"][1]["least_jacobian"] == single["jacobian_range"][0]
    assert json.loads(Path("out/reports/s00_check.json").read_text())["report"] == single
    assert Path("out/s00_jacobian_map.nii.gz").exists() and Path("out/still_check.png").exists()
    assert run("batch check in/still.mha -o out").exit_code == 0


def test_register_takes_pairs_or_one_fixed_image(in_process):
    for name, image in (("atlas", flower(5, 0.0)), ("a", flower(4, 0.6)), ("b", flower(5, 0.3))):
        sitk.WriteImage(image, f"in/{name}.nii.gz")
    Path("in/pairs.csv").write_text("fixed,moving\natlas.nii.gz,a.nii.gz\natlas.nii.gz,b.nii.gz\n")
    assert run("batch register in/pairs.csv -o out --no-affine --save warped --save inverse").exit_code == 0
    made = {path.name for path in Path("out").glob("*.gz")}
    assert made == {f"{name}_{kind}.nii.gz" for name in "ab" for kind in ("warp", "warped", "inverse")}
    again = topo.RunBatch("register", ["in/a.nii.gz", "in/b.nii.gz"], "out", fixed="in/atlas.nii.gz", affine=False)
    assert again.certified and column(again.rows, "reused") == [True, True]


def test_a_rerun_does_only_what_changed(fields, in_process):
    def reused(**options):
        return column(topo.RunBatch("correct", fields, "out", **options).rows, "reused")

    assert reused() == [False] * 3
    first = corrected_files("out")
    fields[0].touch()
    assert reused() == [True] * 3
    shutil.copy(fields[2], fields[0])
    Path("out/s01_corrected.nii.gz").write_bytes(b"")
    assert reused() == [False, False, True]
    assert corrected_files("out") == first | {"s00_corrected.nii.gz": first["s02_corrected.nii.gz"]}
    Path("out/reports/s02_correct.json").write_text('{"format_version": 1, "settings": [')
    assert reused() == [True, True, False]
    assert reused(redo=True) == reused(min_jacobian=0.3) == [False] * 3


def test_the_data_file_of_a_header_counts_as_input(fields, in_process):
    sitk.WriteImage(sitk.ReadImage(fields[0]), "in/f.mhd")
    assert not topo.RunBatch("check", "in/f.mhd", "out").certified
    Path("in/f.raw").write_bytes(bytes(Path("in/f.raw").stat().st_size))
    assert topo.RunBatch("check", "in/f.mhd", "out").certified


def test_a_moved_cohort_is_still_done(fields, in_process):
    topo.RunBatch("correct", fields, "out")
    for name in ("in", "out"):
        shutil.move(name, f"moved_{name}")
    assert all(column(topo.RunBatch("correct", Path("moved_in").iterdir(), "moved_out").rows, "reused"))


def test_another_file_of_the_same_name_replaces_nothing(fields, in_process):
    topo.RunBatch("correct", fields[0], "out")
    first = corrected_files("out")
    Path("other").mkdir()
    shutil.copy(fields[1], "other/s00.nii.gz")
    assert "were made from" in topo.RunBatch("correct", "other/s00.nii.gz", "out").rows[0]["message"]
    assert corrected_files("out") == first


def test_state_of_format_1_is_reused_and_a_later_one_is_left_alone(in_process):
    shutil.copytree(STORED / "batch_1", "old")
    assert column(topo.RunBatch("correct", "old/fold.mha", "old").rows, "reused") == [True]
    record = Path("old/reports/fold_correct.json")
    record.write_text(later := record.read_text().replace('"format_version": 1', '"format_version": 2', 1))
    assert "later sitktopo" in topo.RunBatch("correct", "old/fold.mha", "old").rows[0]["message"]
    assert record.read_text() == later


@pytest.mark.filterwarnings("ignore:The proof is for")
@pytest.mark.parametrize("command", ["check", "correct"])
def test_a_linear_proof_is_reused_only_for_a_tool_that_is_linear(command, in_process):
    for convention in ("itk", "slicer"):
        topo.WriteField(image_of(zeros((5, 5, 5))), f"{convention}.nii.gz", convention)

    def reused(**options):
        return column(topo.RunBatch(command, ["itk.nii.gz", "slicer.nii.gz"], "out", **options).rows, "reused")

    assert reused(interpolator="linear") == [False, False]
    assert (reused(), reused(), reused(interpolator="cubic")) == ([True, False], [True, True], [False, True])


@pytest.mark.parametrize("name", KINDS)
def test_python_and_the_command_have_the_same_defaults(name):
    defaults = {each.name: each.default for each in dataclasses.fields(KINDS[name].task)}
    given = main.commands["batch"].commands[name].make_context(name, ["any.csv", "-o", "out"]).params
    shared = set(given) & set(defaults) - {"output", *KINDS[name].arguments}
    assert len(shared) > 5 and {key: given[key] for key in shared} == {key: defaults[key] for key in shared}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("correct in/s00.nii.gz -o out --min-jacobian 2 --max-jacobian 1", "minimum"),
        ("correct in/s00.nii.gz -o out --format .jpg", "format"),
        ("correct in/s00.nii.gz -o in/s01.nii.gz", "folder"),
        ("correct in/s00.nii.gz -o out --pinned-mask absent.nii", "absent.nii"),
        ("correct absent.csv -o out", "absent.csv"),
        ("register in/s00.nii.gz -o out", "--fixed"),
        ("check in/s00.nii.gz -o out --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_bad_settings_stop_it_before_any_work(line, cause):
    result = run(f"batch {line}")
    assert result.exit_code == 2 and cause in result.stderr and not Path("out").exists()


def test_no_input_is_overwritten(fields):
    shutil.copy(fields[1], "in/s00_corrected.nii.gz")
    with pytest.raises(topo.InputError, match="would be overwritten"):
        topo.RunBatch("correct", [fields[0], "in/s00_corrected.nii.gz"], "in")


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("cores", [1, 2, 7, 64])
def test_workers_times_threads_fit_the_cores(cores):
    for subjects in (0, 1, 3, 158):
        for asked in ((None, None), (1, None), (None, 1), (4, None), (None, 4), (4, 4), (100, 100)):
            workers, threads = share_cores(cores, subjects, *asked)
            assert workers >= 1 <= threads and workers * threads <= cores
    assert share_cores(cores, 1, None, None) == (1, cores)


def test_a_killed_process_costs_no_subject():
    fields = write_fields("large", 4, (40, 40, 40))

    def kill():
        wait_for(lambda: at_work("out"))
        for process in set(psutil.Process().children()) - others:
            process.kill()
            killed.append(process)

    killed, others, killer = [], set(psutil.Process().children()), threading.Thread(target=kill)
    killer.start()
    report = topo.RunBatch("correct", fields, "out", workers=1)
    killer.join()
    assert killed and report.certified and len(corrected_files("out")) == 4 and not at_work("out")


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_driver_leaves_no_process_and_resumes(sent, status):
    fields = write_fields("large", 8, (40, 40, 40))
    command = [sys.executable, "-m", "sitktopo", "batch", "correct", *fields, "-o", "out"]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as first:
        wait_for(lambda: len(records("out")) >= 2 and at_work("out"))
        children = psutil.Process(first.pid).children()
        first.send_signal(sent)
    assert first.returncode == status and children
    wait_for(lambda: all(map(is_gone, children)))
    kept, done = corrected_files("out"), len(records("out"))
    report = topo.RunBatch("correct", fields, "out")
    assert report.certified and 2 <= sum(column(report.rows, "reused")) == done < 8
    assert kept.items() <= corrected_files("out").items() and not at_work("out")


def test_doubts_are_in_the_summary_and_fail_a_strict_batch(in_process, rng):
    fixed, moving, _ = known_pair((64, 64))
    for name, image in (("fixed", fixed), ("good", moving), ("noise", sitk.GetImageFromArray(rng.random((64, 64))))):
        sitk.WriteImage(image, f"{name}.mha")
    line = "batch register --fixed fixed.mha -o out good.mha"
    assert run(f"{line} --strict").exit_code == 0 and run(f"{line} noise.mha").exit_code == 0
    result = run(f"{line} noise.mha --strict")
    good, noise = summary_of("out")
    assert result.exit_code == 3 and "in doubt" in result.stdout
    assert not good["doubts"] and "unrelated" in noise["doubts"] and noise["reused"] == "true"
    assert run(f"{line} noise.mha absent.mha --strict").exit_code == 2
