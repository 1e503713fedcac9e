"""kalmotion's tasks in your own Pydra workflow: correct as the App does, then take the mean.

python pydra_task.py bold.nii.gz CACHE_DIR
"""

import os
import sys
from pathlib import Path

import nibabel as nib
from pydra.compose import python, workflow
from pydra.engine.submitter import Submitter

from kalmotion.tasks import FitMask, MaskBrain, ReconstructBold, TrackSlices


@python.define(outputs=["mean_file"])
def MeanImage(series_file: Path) -> Path:
    series, mean_file = nib.load(series_file), Path.cwd() / "mean.nii.gz"
    nib.Nifti1Image(series.get_fdata().mean(-1), series.affine).to_filename(mean_file)
    return mean_file


@workflow.define(outputs=["mean_file"])
def MyPipeline(bold_file: Path) -> Path:
    mask = workflow.add(MaskBrain(image_file=bold_file))
    track = workflow.add(
        TrackSlices(bold_file=bold_file, weights_file=mask.weights_file, num_threads=2)
    )
    run = {"bold_file": bold_file, "pose_file": track.pose_file}
    fit = workflow.add(FitMask(**run, mask_file=mask.mask_file, weights_file=mask.weights_file))
    correct = workflow.add(
        ReconstructBold(**run, mask_file=fit.mask_file, weights_file=fit.weights_file)
    )
    return workflow.add(MeanImage(series_file=correct.corrected_file)).mean_file


bold_file, cache_dir = map(os.path.abspath, sys.argv[1:])

# Pydra would reuse the whole workflow whenever the path is the same. Running the outer workflow
# again, but not its nodes, leaves it to each node to notice a changed image or sidecar.
with Submitter(cache_root=cache_dir, propagate_rerun=False) as submit:
    print(submit(MyPipeline(bold_file=bold_file), rerun=True).outputs.mean_file)
