"""What the images of a run turned out to hold, and whether their slice order is as stated."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from kalmotion.bold.tracking.positions import changes_in_words
from kalmotion.core.wording import counted, listed
from kalmotion.io.bids.records import Record
from kalmotion.io.bids.sidecars import read_sidecar
from kalmotion.io.poses.pose_table import read_track
from kalmotion.report.drawing import BLUE, GREY, RED, chart
from kalmotion.report.kinds.common import order_in_words
from kalmotion.report.parts import Finding, Grade, Panel

_MANY = 0.2  # share of a run's volumes whose loss makes it poor
_FAULTS = {
    "UnexplainedVolumes": "No pose fits {}; the likely cause is an artefact, a foreign image or a "
    "movement too wide to follow.",
    "JumpingVolumes": "Part of {} fits only after a jump that no head makes; the likely cause is "
    "a shift of the images by the scanner.",
}
_FLAWS = {
    "masked": "The input was masked beforehand, so motion is measured less well.",
    "clipped": "Part of the head is clipped at the highest value, and shows no signal change.",
    "rescaled": "Some volumes are scaled differently from the rest.",
    "wrapped": "Some voxels have overflowed, and are hugely negative.",
    "signed": "The input has negative values, and seems to be no magnitude.",
    "shuffled": "The slices seem to be stored out of order.",
}


def content_findings(record: Record) -> Iterator[Finding]:
    """Faults of the input, as distinct from the damage that motion leaves."""
    sidecar = record.read(read_sidecar, "motion_file")
    columns = record.read(read_track, "motion_file").columns
    for flaw in sidecar.get("InputFlaws", []):
        yield Finding(Grade.CHECK, _FLAWS[flaw])
    for key, text in _FAULTS.items():
        if volumes := sidecar.get(key):
            grade = Grade.POOR if len(volumes) > _MANY * columns["volume"].max() else Grade.CHECK
            yield Finding(grade, text.format(listed(volumes, "volume")))
    if changes := sidecar.get("PositionChanges"):
        text = changes_in_words(changes)
        yield Finding(Grade.CHECK, f"T{text[1:]} Model the step with the position confounds.")
    if "missing" in columns:
        count = counted(int(columns["missing"].sum()), "slice")
        where = listed(np.unique(columns["volume"][columns["missing"] > 0]), "volume")
        yield Finding(Grade.CHECK, f"Missing, and filled from the run: {count}, in {where}.")
    if (count := sidecar.get("Contrasts", 1)) > 1:
        text = f"The run has {count} contrasts. tSNR, DVARS and carpets are taken within each."
        yield Finding(Grade.GOOD, text)
    check = sidecar.get("SliceOrderCheck", {})
    if check.get("Verdict") == "contradicted":
        best = list(check["Roughness"])[1]
        yield Finding(Grade.POOR, f"SliceTiming does not fit the images; the order '{best}' does.")
    elif check.get("Verdict") == "consistent":
        yield Finding(Grade.GOOD, "The head's motion is consistent with the stated slice order.")
    elif check:
        yield Finding(
            Grade.GOOD, "The head's motion neither confirms nor contradicts the slice order."
        )


def _orders(record: Record) -> Figure | None:
    check = record.read(read_sidecar, "motion_file").get("SliceOrderCheck", {})
    if "Roughness" not in check:
        return None
    (_, stated), *others = check["Roughness"].items()
    bars = {
        "the stated order": stated,
        **dict(others),
        "median of all others": check["TypicalRoughness"],
    }
    own = RED if check["Verdict"] == "contradicted" else BLUE
    figure, [[axes]] = chart([""], [2.0], "Roughness of the head's path (mm); shorter is better")
    drawn = axes.barh(range(len(bars)), list(bars.values()), color=[own, *[GREY] * (len(bars) - 1)])
    axes.bar_label(drawn, [order_in_words(name) for name in bars], padding=4)
    axes.set(yticks=[], xlim=(0, 1.5 * max(bars.values())), ylim=(len(bars) - 0.4, -0.6))
    return figure


SLICE_ORDER = Panel(
    "Slice order",
    "In the volumes with most motion, each slice was aligned on its own. The head's positions were "
    "then joined up in the stated order and in other usual orders. The true order should have the "
    "shortest bar, though its reverse may do as well. Slices are counted as they are stored.",
    _orders,
)
