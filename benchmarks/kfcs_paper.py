"""The experiments of Qiu, Lu and Vaswani (2009), with their Algorithm 1 as published.

Run as ``python benchmarks/kfcs_paper.py``. The error is theirs: squared, over the image's energy.
As in their model, one random mask serves a whole series. Q is learnt from another run of
the simulated brain, but from the cardiac series itself, which has one beat; that favours KF-CS.
The figure is written by ``--figure docs/figures/kfcs_paper.png``.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from harness import DATA

from kalmotion.core.kspace.coils import centred_fft
from kalmotion.core.parallel import thread_limit
from kalmotion.kfcs import point_masks, reconstruct
from kalmotion.kfcs.published import (
    PublishedFilter,
    choose_gamma,
    choose_sample_count,
    genie_filter,
    per_frame_cs,
    sparsify,
    train_model,
)
from kalmotion.simulate.kfcs import moving_head
from kalmotion.simulate.movement import movement

SETTLED = 3  # frames left out of the means
BRAIN_FRAMES, BLOCK = 16, 4
HEART_SUPPORT = 130  # as in the paper; Algorithm 2's own α leaves about 450 of this sharper image


def cardiac_patch():
    """(frames, 32, 32) across the left ventricle's wall, on a scale of 0 to 255."""
    series = nib.load(DATA / "cine" / "short-axis-mid.nii.gz").get_fdata()
    patch = np.moveaxis(series[130:162, 100:132, 0], -1, 0)
    return 255 * patch / patch.max()


def brain_series(seed):
    """(frames, 64, 64) slice of a calm head, on a scale of 0 to 1400."""
    affine = np.diag([3.75, 3.75, 4, 1])
    affine[:3, 3] = -120, -136, 15
    times = 2.0 * np.arange(BRAIN_FRAMES)[:, None]
    return moving_head((64, 64), affine, times, movement("calm", times.max(), seed))[:, 0]


def acquire(images, count, noise_sd, seed, redraw=False):
    noise = np.random.default_rng(seed).normal(0, noise_sd, (*images.shape, 2)) @ [1, 1j]
    masks = point_masks(len(images) if redraw else 1, images.shape[1:], count, seed=seed)
    return centred_fft(images) + noise, np.broadcast_to(masks, images.shape)


def train(images, noise_sd, gamma, support=None):
    """Models with separate and with equal variances; α may be raised to a mean `support`."""
    models = [train_model(images, noise_sd, gamma=gamma, equal_variances=e) for e in (False, True)]
    if support is None:
        return models
    threshold = np.quantile(np.abs(models[0].supports(images)[0]), 1 - support / images[0].size)
    return [replace(model, threshold=threshold) for model in models]


def filtered(kspace, masks, model, variant="kf-cs"):
    running = PublishedFilter(model, variant)
    return np.array([running.push(*frame).corrected for frame in zip(kspace, masks, strict=True)])


def methods(models, truth):
    """Each method, as a function of k-space and masks."""
    model, pooled = models
    rooted = 2 * np.sqrt(2 * np.log2(truth[0].size)) * model.noise_sd
    return {
        "KF-CS": lambda *data: filtered(*data, model),
        "KF-CS, equal Q": lambda *data: filtered(*data, pooled),
        "KF-CS, γ of CS": lambda *data: filtered(*data, replace(model, gamma=model.cs_gamma)),
        "Additions only": lambda *data: filtered(*data, model, "additions-only"),
        "LS-CS": lambda *data: filtered(*data, model, "ls-cs"),
        "Genie-aided KF": lambda *data: genie_filter(*data, model, truth),
        "Gauss-BPDN": lambda *data: per_frame_cs(*data, model, refit=True),
        "CS": lambda *data: per_frame_cs(*data, model),
        "CS, γ = 2σ√(2 log m)": lambda *data: per_frame_cs(*data, model, gamma=rooted),
        "CS, γ = 0.4σ": lambda *data: per_frame_cs(*data, model, gamma=0.4 * model.noise_sd),
        "Adaptive": lambda *data: reconstruct(*data).causal,
    }


def experiment(axes, title, models, truth, count, trials):
    print(title)
    energy, named = np.sum(truth**2, axis=(1, 2)), methods(models, truth)
    runs = [(name, False) for name in named] + [("KF-CS", True), ("Adaptive", True)]
    for index, (name, redraw) in enumerate(runs):
        scans = (acquire(truth, count, models[0].noise_sd, seed, redraw) for seed in range(trials))
        images = np.array([named[name](*scan) for scan in scans])
        curve = np.mean(np.sum((images - truth) ** 2, axis=(2, 3)) / energy, axis=0)
        label = name + ", new masks" * redraw
        print(f"  {label:24}{100 * curve[SETTLED:].mean():8.3f}%", flush=True)
        style = {"linestyle": "--" if index > 9 else "-", "linewidth": 1 if index else 2.5}
        axes.semilogy(curve, label=label, **style)
    axes.set(title=title, xlabel="Frame", ylabel="Squared error / energy")


def activation(models, truth):
    """The share of a 2% block activation, in a disc 26 mm wide, that each method keeps."""
    disc = np.hypot(*(np.mgrid[:64, :64] - np.reshape([24, 20], (2, 1, 1)))) < 3.5
    on = np.arange(len(truth)) // BLOCK % 2 == 1
    active, contrast = truth * (1 + 0.02 * disc * on[:, None, None]), on - on.mean()
    print("Share of a 2% activation that survives")
    for name in ("KF-CS", "CS", "CS, γ = 0.4σ", "Adaptive"):
        method = methods(models, truth)[name]
        change = method(*acquire(active, 2049, 10, 0)) - method(*acquire(truth, 2049, 10, 0))
        kept, added = (contrast @ x[:, disc].mean(axis=1) for x in (change, active - truth))
        print(f"  {name:24}{kept / added:8.2f}", flush=True)


def parameters(model, images):
    supports = model.supports(images)[1]
    print(f"Additions to the heart's support: {(supports[1:] & ~supports[:-1]).sum(1).mean():.0f}")
    count = choose_sample_count(images, model)
    mask = point_masks(1, images.shape[1:], count)[0]
    gammas = (choose_gamma(images, model, mask, tight=tight) for tight in (False, True))
    print(f"By the ERC: n = {count}, γ = {next(gammas):.0f}, or {next(gammas):.0f} if tight")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3, help="cardiac runs; the paper has 50")
    parser.add_argument("--figure", type=Path)
    flags = parser.parse_args()
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    heart = cardiac_patch()
    models, eager = (train(heart, 5, gamma, HEART_SUPPORT) for gamma in (2, 0.005))
    parameters(models[0], heart)
    sparse = sparsify(heart, models[0])
    experiment(axes[0, 0], "Sparsified heart, n = 308", models, sparse, 308, flags.trials)
    experiment(axes[0, 1], "Heart, n = 512", models, heart, 512, flags.trials)
    experiment(axes[1, 0], "Heart, n = 308", eager, heart, 308, flags.trials)
    models, brain = train(brain_series(1), 10, 4), brain_series(2)
    experiment(axes[1, 1], "Brain, n = 2049", models, brain, 2049, 1)
    activation(models, brain)
    if flags.figure:
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
        figure.savefig(flags.figure, dpi=70)


if __name__ == "__main__":
    with thread_limit(1):
        main()
