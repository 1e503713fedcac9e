"""Every step that applies saved poses says so when their grid has other axes than the run's."""

from dataclasses import replace

import numpy as np
import phantom

from kalmotion import steps
from kalmotion.steps.bold.reconstruction import check_reconstruct_bold
from kalmotion.steps.bold.transforms import export_transforms


def test_flipped_axes_are_named_once_by_each_step_and_by_the_check(tmp_path):
    scan = phantom.scan(volumes=3)
    table = steps.track_slices(scan.save(tmp_path / "own"), out_dir=tmp_path).pose_file
    other = replace(scan, affine=np.diag([-1, -1, 1, 1]) @ scan.affine).save(tmp_path / "other")
    made = steps.reconstruct_bold(other, table, out_dir=tmp_path / "out")
    exported = export_transforms(other, table, made.boldref_file, out_dir=tmp_path / "xfm")
    said = [phantom.sidecar_of(p)["Warnings"] for p in (made.corrected_file, exported.xfm_file)]
    for warnings in (*said, check_reconstruct_bold(other, table)):
        assert sum("flipped or swapped" in warning for warning in warnings) == 1
