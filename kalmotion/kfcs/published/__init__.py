"""KF-CS as Qiu, Lu and Vaswani (2009) published it: one coil, small images, a trained model.

Where the paper is silent, the wavelet is ``db2`` over three levels, the thresholds for adding to
and deleting from the support are both Algorithm 2's α, and the first frame's γ is 2 √2 log₂(m) σ.
"""

from kalmotion.kfcs.published.baselines import genie_filter, per_frame_cs
from kalmotion.kfcs.published.filter import Estimate, PublishedFilter
from kalmotion.kfcs.published.model import Model, sparsify, train_model
from kalmotion.kfcs.published.recovery import choose_gamma, choose_sample_count

__all__ = [
    "Estimate",
    "Model",
    "PublishedFilter",
    "choose_gamma",
    "choose_sample_count",
    "genie_filter",
    "per_frame_cs",
    "sparsify",
    "train_model",
]
