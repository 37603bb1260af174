"""The planner and the doubts as pure functions: figures in, decisions out."""

import ast
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from sitktopo.registration import tuning
from sitktopo.registration.plan_format import as_data, from_data
from sitktopo.registration.planning import plan
from sitktopo.registration.request import Choices
from sitktopo.registration.wording import DOUBTS


@dataclass(frozen=True, eq=False)
class Figures:
    """Those of a good pair of one contrast."""

    mismatch: float = 0.2
    kinship: float = 0.6
    opposed: float = 0.01
    misled: float = 1.0
    disagreement: float = 0.3
    overlap: float = 1.0
    dimension: int = 3
    searched: object = None
    realigned: object = None
    by_caution: tuple = (1, 1, 1, 1)
    affine: np.ndarray = field(default_factory=lambda: np.eye(4))

    def mismatch_by_caution(self, metric):
        return self.by_caution


def evidence(aligned=None, given=None, turned=(), mirrored=(), marked=None, stray=0, height=20, peak=20):
    given = given or Figures(mismatch=0.99)
    return SimpleNamespace(
        is_exchanged=False,
        aligns=bool(aligned),
        aligned=aligned,
        given=given,
        turned=turned,
        mirrored=mirrored,
        marked=marked,
        stray=lambda trial: stray,
        searches=True,
        as_run=lambda trial: trial,
        height=lambda trial: height,
        peak=SimpleNamespace(height=peak),
        swept=Figures(),
    )


def planned(found, method="fluid", **choices):
    return plan(Choices(method=method, **choices), found)


@pytest.mark.parametrize(
    ("found", "code"),
    [
        (evidence(given=Figures()), "given"),
        (evidence(Figures(), turned=[Figures(mismatch=0.19)]), "aligned"),
        (evidence(Figures(), turned=[Figures(mismatch=0.1)]), "turned"),
        (evidence(Figures(), Figures(mismatch=0.15)), "given_is_better"),
        (evidence(Figures(), Figures(mismatch=0.15, overlap=0.5)), "aligned"),
        (evidence(Figures(), mirrored=[Figures(mismatch=0.01)]), "aligned"),
        (evidence(Figures(), marked=Figures(), stray=0.03), "aligned"),
        (evidence(Figures(), marked=Figures(), stray=0.5), "marked"),
        (evidence(Figures(), height=3, peak=9), "swept"),
        (evidence(Figures(), height=1, peak=5), "aligned"),
        (evidence(Figures(), height=8, peak=11), "aligned"),
        (evidence(given=Figures(), height=3, peak=9), "given"),
    ],
)
def test_the_start(found, code):
    assert planned(found).reasons["start"].code == code


@pytest.mark.parametrize(
    ("figures", "metrics"),
    [
        (Figures(), ("lncc", "ssd", "ncc")),
        (Figures(opposed=0.3), ("mind", "mind", "mi")),
        (Figures(opposed=0.05, misled=1.5), ("mind", "mind", "mi")),
        (Figures(opposed=0.01, misled=1.5), ("lncc", "ssd", "ncc")),
    ],
)
def test_the_metric_and_its_guide(figures, metrics):
    plans = [planned(evidence(figures), method) for method in ("fluid", "spring", "rigid")]
    assert tuple(each.metric for each in plans) == metrics
    assert [each.guide for each in plans] == ["mind" if metrics[0] == "lncc" else None, None, None]


@pytest.mark.parametrize(
    ("figures", "metric", "caution"),
    [
        (Figures(), "lncc", 0),
        (Figures(mismatch=0.6, dimension=2), "lncc", pytest.approx(1.3, abs=0.05)),
        (Figures(), "mind", 1),
        (Figures(opposed=0.3, by_caution=(1, 0.99, 0.98, 1)), "mi", 0),
        (Figures(opposed=0.3, by_caution=(1, 0.8, 0.81, 0.9)), "mi", 2),
    ],
)
def test_the_caution(figures, metric, caution):
    assert planned(evidence(figures), metric=metric).caution == caution


def test_only_a_search_that_gains_is_kept_and_only_by_the_fluid_method():
    gains, ties = (evidence(Figures(searched=Figures(mismatch=each))) for each in (0.1, 0.2))
    assert [planned(gains).searched, planned(ties).searched, planned(gains, "spring").searched] == [True, False, False]


def test_what_the_user_set_wins_over_the_evidence_and_over_an_earlier_plan():
    earlier = planned(evidence(Figures(opposed=0.3)), stiffness=0.9)
    found = planned(evidence(Figures(opposed=0.3)), metric="ssd", stiffness=0.1, earlier=earlier)
    assert (found.metric, found.stiffness, found.caution) == ("ssd", 0.1, 0)


def test_an_earlier_plan_needs_no_evidence_for_its_own_scans_and_only_a_start_for_others():
    earlier = planned(evidence(Figures(opposed=0.3, kinship=0.75)), fingerprint="a")
    assert from_data(as_data(earlier)) == earlier == planned(None, earlier=earlier, fingerprint="a")
    other = planned(evidence(Figures(affine=np.diag([2.0, 1, 1, 1]))), earlier=earlier, fingerprint="b")
    assert replace(other, start=earlier.start, reasons=earlier.reasons, fingerprint="a") == earlier
    assert other.start[0][0] == 2


DOUBTFUL = {
    "unrelated": evidence(Figures(mismatch=0.7, opposed=0.3, disagreement=1.5)),
    "directions_disagree": evidence(Figures(mismatch=0.4, disagreement=2.5)),
    "wrong_metric": evidence(Figures(opposed=0.3)),
    "mirrored": evidence(Figures(), mirrored=[Figures(mismatch=0.1)]),
    "unaligned": evidence(given=Figures(mismatch=0.5, realigned=evidence(Figures()))),
    "little_overlap": evidence(Figures(overlap=0.2)),
}
SOUND = [
    evidence(Figures()),
    # A weak likeness that both directions vouch for, and a high one that needs no second trial.
    evidence(Figures(mismatch=0.75, opposed=0.3, disagreement=0.5)),
    evidence(Figures(disagreement=None)),
    evidence(Figures(), mirrored=[Figures(mismatch=0.19)]),
    evidence(given=Figures(mismatch=0.5, realigned=evidence(Figures(mismatch=0.45)))),
]


@pytest.mark.parametrize("code", DOUBTS)
def test_each_doubt(code):
    found = planned(DOUBTFUL[code], metric="lncc")
    assert [doubt.code for doubt in found.doubts] == [code] and "{" not in as_data(found)["doubts"][0]["text"]
    assert planned(DOUBTFUL[code], metric="lncc", assesses=False).doubts == ()


@pytest.mark.parametrize("found", SOUND)
def test_no_doubt(found):
    assert planned(found, metric="lncc").doubts == ()


def test_every_tuned_number_is_explained_and_used():
    table = Path(tuning.__file__)
    lines, others = table.read_text().splitlines(), [each for each in table.parents[1].rglob("*.py") if each != table]
    code = "".join(each.read_text("utf-8") for each in others)
    for entry in (node for node in ast.parse(table.read_text()).body if isinstance(node, ast.Assign)):
        assert lines[entry.lineno - 2].startswith("# "), lines[entry.lineno - 1]
        assert all(f"tuning.{n.id}" in code for n in ast.walk(entry.targets[0]) if isinstance(n, ast.Name))


@pytest.mark.parametrize(
    ("figures", "choices", "code"),
    [
        (Figures(), {}, "overlap_first"),
        (Figures(kinship=0.95), {}, "rescan"),
        (Figures(opposed=0.3), {}, "contrasts_alike"),
        (Figures(), {"longitudinal": True}, "asked"),
        (Figures(kinship=0.95), {"is_one_sided": True}, "one_sided"),
        (Figures(kinship=0.95), {"method": "spring"}, "one_sided"),
    ],
)
def test_the_symmetry(figures, choices, code):
    found = planned(evidence(figures), **choices)
    assert (found.reasons["symmetry"].code, found.symmetric) == (code, code not in ("overlap_first", "one_sided"))
