import _thread
import multiprocessing
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, image_of, pushed_node, smooth_moves
from references import as_transform, sampled_range

FILTERS = [topo.TopologyCertificationFilter, topo.DisplacementFieldTopologyCorrectionFilter]


@pytest.fixture(scope="module")
def large():
    """Enough nodes for several pieces and tiles."""
    return image_of(smooth_moves((70, 66, 64), 1.1, np.random.default_rng(1), width=2.5).astype(np.float32))


def test_accessors_and_state():
    correction, other = (topo.DisplacementFieldTopologyCorrectionFilter() for _ in range(2))
    correction.SetMinimumJacobian(0.25)
    correction.PinBorderOn()
    assert (correction.GetMinimumJacobian(), correction.GetPinBorder()) == (0.25, True)
    assert (other.GetMinimumJacobian(), other.GetPinBorder()) == (0.01, False)
    assert all(part in str(correction) for part in ("MinimumJacobian: 0.25", "PinBorder: True", "NumberOfThreads"))
    with pytest.raises(topo.InputError, match="NumberOfThreads"):
        correction.SetNumberOfThreads(0)
    with pytest.raises(topo.TopologyError, match="no report until Execute"):
        correction.GetReport()


def test_transform_comes_back_as_a_transform_and_is_not_consumed():
    transform = as_transform(pushed_node())
    result = topo.DisplacementFieldTopologyCorrection(transform)
    assert isinstance(result, sitk.DisplacementFieldTransform)
    assert sampled_range(result.GetDisplacementField())[0].min() > 0.01
    assert np.array_equal(array_of(transform.GetDisplacementField()), array_of(pushed_node()))
    assert topo.CertifyTopology(sitk.Transform(transform)).violating_cells == 4


def test_result_shares_no_memory_with_a_certified_input():
    field = sitk.Image([4, 4], sitk.sitkVectorFloat64)
    topo.DisplacementFieldTopologyCorrection(field)[1, 1] = (9, 9)
    assert field[1, 1] == (0, 0)


@pytest.mark.parametrize("kind", FILTERS)
def test_events_come_in_order_on_the_calling_thread(kind, large):
    process, seen = kind().SetNumberOfThreads(2), []
    for event in (sitk.sitkStartEvent, sitk.sitkProgressEvent, sitk.sitkEndEvent):
        process.AddCommand(
            event, lambda event=event: seen.append((event, process.GetProgress(), threading.get_ident()))
        )
    process.Execute(large)
    events, progress, threads = zip(*seen, strict=True)
    assert (events[0], events[-1], progress[-1]) == (sitk.sitkStartEvent, sitk.sitkEndEvent, 1)
    assert list(progress) == sorted(progress)
    assert len(set(progress)) > 3
    assert set(threads) == {threading.get_ident()}


@pytest.mark.parametrize(
    ("kind", "event"), list(zip(FILTERS, (sitk.sitkProgressEvent, sitk.sitkIterationEvent), strict=True))
)
@pytest.mark.parametrize("error", [topo.AbortedError, KeyboardInterrupt, ZeroDivisionError])
def test_a_run_can_be_stopped_and_started_again(kind, event, error, large):
    # Importing dask_jobqueue, as another test does, replaces Python's own handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process, aborts = kind().SetNumberOfThreads(2), []
    stop = {topo.AbortedError: process.Abort, KeyboardInterrupt: _thread.interrupt_main}.get(error, lambda: 1 / 0)
    process.AddCommand(event, lambda: process.GetProgress() > 0 and stop())
    process.AddCommand(sitk.sitkAbortEvent, lambda: aborts.append(process.GetProgress()))
    threads = threading.active_count()
    with pytest.raises(error):
        process.Execute(large)
    assert len(aborts) == (error is not ZeroDivisionError)
    assert process.GetProgress() < 0.9
    assert threading.active_count() == threads
    process.RemoveAllCommands()
    process.Execute(pushed_node())
    assert process.GetReport().judged_cells == 990


def test_results_do_not_depend_on_threads(large):
    outcomes = []
    for threads in (1, 2, 5):
        correction = topo.DisplacementFieldTopologyCorrectionFilter().SetNumberOfThreads(threads)
        outcomes.append((array_of(correction.Execute(large)).tobytes(), correction.GetReport()))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert outcomes[0][1].nodes_moved > 1000


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forked_child_does_not_hang(large):
    def run():
        topo.DisplacementFieldTopologyCorrectionFilter().SetNumberOfThreads(2).Execute(large)

    run()
    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_import_is_light():
    script = (
        "import sys, sitktopo as t, SimpleITK as s; t.CertifyTopology(s.Image([2, 2], s.sitkVectorFloat32));"
        "print({'itk', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
