import pytest

from kalmotion.gain import findings
from kalmotion.gain.findings import GainFinding
from kalmotion.gain.scores import Activation, CorrelationError, Detection, Scores


@pytest.mark.parametrize(
    ("advised", "best", "verdict"),
    [
        (0.8, 0.7, "gain"),
        (0.97, 0.7, "no gain"),  # a study cannot pick its best analysis afterwards
        (1.06, 1.0, "no gain"),
        (1.2, 0.7, "loss"),
    ],
)
def test_the_advised_model_decides_the_verdict(advised, best, verdict):
    costs = advised, best, 1.0
    task = findings.about_detection(Scores(*(Detection("", cost, 1, 5) for cost in costs)))
    rest = findings.about_connectivity(Scores(*(CorrelationError("", cost) for cost in costs)))
    assert task.verdict == rest.verdict == verdict
    assert f"{1 / advised:.2f} times as good" in task.text
    assert f"{advised:.2f} times as large" in rest.text
    assert (f"it is {best:.2f} times as large" in rest.text) == (verdict != "gain")


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        ((0.3, 99), (0.8, 70), "gain"),
        ((0.3, 95), (6.0, 99), "gain"),
        ((0.1, 99), (0.9, 99), "no gain"),  # both are valid
        ((1.1, 99), (0.5, 90), "no gain"),
        ((0.9, 0), (3.0, 0), "no gain"),  # nothing is found
        ((9.0, 99), (20.0, 99), "no gain"),  # neither is valid
        ((9.0, 99), (0.5, 40), "loss"),  # its hits were bought with false voxels
    ],
)
def test_hits_count_only_in_a_valid_analysis(ours, theirs, verdict):
    ours, theirs = Activation("", *ours), Activation("", *theirs)
    found = findings.about_activation(Scores(ours, ours, theirs))
    assert found.verdict == verdict
    assert ("cannot be trusted" in found.text) == (max(ours.false_pct, theirs.false_pct) > 2)


@pytest.mark.parametrize(
    ("verdicts", "words"),
    [
        (("no gain",) * 3, "gains nothing over volume-wise correction."),
        (("gain",) * 3, "gains in a, in b and in c."),
        (("gain", "no gain", "loss"), "gains in a, but its advised model loses in c."),
        (("no gain", "loss", "loss"), "gains nothing, and its advised model loses in b and in c."),
    ],
)
def test_the_headline_names_every_gain_and_loss(verdicts, words):
    found = [
        GainFinding(topic, verdict, "") for topic, verdict in zip("ABC", verdicts, strict=True)
    ]
    assert findings.headline(found) == f"On this run kalmotion {words}"


def test_the_headline_says_when_there_were_no_slice_times_to_gain_from():
    summary = findings.headline([GainFinding("A", "loss", "")], has_slice_times=False)
    assert summary.endswith("each volume got one pose; give --slice-timing.")
