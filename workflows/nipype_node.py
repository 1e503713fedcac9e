"""kalmotion's nodes in your own Nipype pipeline: correct as the App does, then take the tSNR.

python nipype_node.py bold.nii.gz WORK_DIR
"""

import os
import sys

from nipype import Node, Workflow
from nipype.algorithms.confounds import TSNR

from kalmotion.interfaces import FitMask, MaskBrain, ReconstructBold, TrackSlices

bold_file, work_dir = sys.argv[1:]


def node(interface, name):
    return Node(interface, name, n_procs=2, mem_gb=interface.memory_gb)


mask = node(MaskBrain(image_file=bold_file), "mask")
track = node(TrackSlices(bold_file=bold_file), "track")
fit = node(FitMask(bold_file=bold_file), "fit")
correct = node(ReconstructBold(bold_file=bold_file), "correct")
tsnr = Node(TSNR(), "tsnr")

poses, brain, weights = [(field, field) for field in ("pose_file", "mask_file", "weights_file")]
pipeline = Workflow("my_pipeline", base_dir=os.path.abspath(work_dir))
pipeline.connect(
    [
        (mask, track, [weights]),
        (mask, fit, [brain, weights]),
        (track, fit, [poses]),
        (track, correct, [poses]),
        (fit, correct, [brain, weights]),
        (correct, tsnr, [("corrected_file", "in_file")]),
    ]
)

finished = {node.name: node for node in pipeline.run().nodes}
print(finished["tsnr"].result.outputs.tsnr_file)
