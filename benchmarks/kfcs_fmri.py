"""What the reconstruction of an undersampled BOLD series keeps of small changes, and at what cost.

    python benchmarks/kfcs_fmri.py [--seed 3] [--cases random real] [--figure fmri.png]

Each case is reconstructed four times: as it is, with a 2% block activation, with 2% events of one
frame, and with other noise. Changes are planted in five crosses of five voxels. The k-space is
simulated in every case. SENSE is given the true coil maps and the weight that suits it best.

*Kept* is the share of the change that survives, *leak* the largest false response as a share of the
true one, and *t* the block response over its SD in the reconstruction's errors.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from harness import DATA
from scipy import ndimage

from kalmotion.core.kspace.coils import centred_fft, coil_maps, resize
from kalmotion.core.parallel import thread_limit
from kalmotion.kfcs import KfcsOptions, line_masks, reconstruct
from kalmotion.simulate.kfcs import error_percent, moving_head, ring_maps, sense
from kalmotion.simulate.movement import movement

FRAMES, SIZE, CHANGE = 48, 64, 0.02
BLOCKS = np.arange(FRAMES) // 6 % 2 == 1
EVENTS = np.arange(FRAMES) % 7 == 3
SITES = (21, 25), (26, 44), (32, 33), (38, 20), (43, 38)
CROSSES = np.array([np.hypot(*(np.indices((SIZE, SIZE)).T - site).T) < 1.1 for site in SITES])
CROSS = ndimage.generate_binary_structure(2, 1)
SMOOTHING = 2 / 2.355  # voxels: an SD, for a FWHM of two
SENSE_WEIGHTS = 0.001, 0.003, 0.01, 0.03


class Case(NamedTuple):
    pattern: str = "random"
    head: str = "calm"
    snr: float = 60.0
    coils: int = 8
    breathing_rad: float = 0.0
    radius: float = 1.6


CASES = {
    "random": Case(),
    "interleaved": Case("interleaved"),
    "fixed": Case("fixed"),
    "fixed-close": Case("fixed", coils=16, radius=1.0),
    "fixed-real": Case("fixed", head="real", breathing_rad=0.1),
    "restless": Case(head="restless", breathing_rad=0.1),
    "noisy": Case(snr=25),
    "real": Case(head="real", breathing_rad=0.1),
    "two-coils": Case(coils=2),
}


def anatomy(case, seed):
    """(frames, x, y) true images and (coils, x, y) maps; for the real head, both are measured."""
    if case.head == "real":
        run = nib.load(next((DATA / "bold-motor").rglob("*_bold.nii.gz")))
        centre = resize(np.load(DATA / "kspace" / "brain-8coil.npy"), (24, 24)).swapaxes(1, 2)
        images = np.moveaxis(run.dataobj[:, :, 15, :FRAMES], -1, 0).astype(np.float32)
        return images, coil_maps(centre, (SIZE, SIZE))[0]
    affine = np.diag([3.75, 3.75, 4, 1])
    affine[:3, 3] = -120, -136, 20
    times = 2.0 * np.arange(FRAMES)[:, None]
    images = moving_head((SIZE, SIZE), affine, times, movement(case.head, times.max(), seed))
    return images[:, 0], ring_maps((SIZE, SIZE), case.coils, seed=seed, radius=case.radius)


def sampling(pattern, seed):
    """(frames, y) a third of the lines."""
    if pattern == "random":
        return line_masks(FRAMES, SIZE, SIZE // 3, seed=seed)
    shifts = np.arange(FRAMES)[:, None] * (pattern == "interleaved")
    return (np.arange(SIZE) - SIZE // 2 + shifts) % 3 == 0


def scores(images, truths):
    """Figures from (4, frames, x, y) images: plain, with blocks, with events, with other noise."""
    plain, head = images[0], truths[0].mean(0) > truths[0].mean()
    contrast = BLOCKS - BLOCKS.mean()
    block, true_block = (np.tensordot(contrast, x[1] - x[0], 1) for x in (images, truths))
    event, true_event = ((x[2] - x[0])[EVENTS].sum(0) for x in (images, truths))
    kept_block = [block[cross].sum() / true_block[cross].sum() for cross in CROSSES]
    kept_event = [event[cross].sum() / true_event[cross].sum() for cross in CROSSES]
    elsewhere = head & ~ndimage.binary_dilation(CROSSES.any(0), iterations=2)
    leak = np.abs(block[elsewhere]).max() / true_block[CROSSES.any(0)].mean()
    noise = (images[3] - plain)[:, head] / np.sqrt(2)
    lags = [np.mean(noise[lag:] * noise[:-lag]) / np.mean(noise**2) for lag in (1, 2)]
    field = (images[3] - plain) * head
    # The t statistic of a cross's mean. Its SD is that of the same contrast of the errors anywhere.
    errors = np.tensordot(contrast, plain - truths[0], 1)
    t_value = np.mean([block[cross].sum() for cross in CROSSES])
    t_value /= ndimage.convolve(errors, CROSS)[head].std()
    smooth, smooth_errors = (ndimage.gaussian_filter(x, SMOOTHING) for x in (block, errors))
    middles = ndimage.binary_erosion(CROSSES.any(0), CROSS)
    t_smoothed = smooth[middles].mean() / smooth_errors[head].std()
    along_y = np.sum(field[..., 1:] * field[..., :-1]) / np.sum(field**2)
    return (
        f"{np.mean(kept_block):.2f} ({min(kept_block):.2f}) | "
        f"{np.mean(kept_event):.2f} ({min(kept_event):.2f}) | {leak:.2f} | "
        f"{error_percent(plain, truths[0]):.1f} / "
        f"{error_percent(plain[:, head], truths[0][:, head]):.1f} | "
        f"{100 * noise.std() / truths[0][:, head].mean():.1f} | "
        f"{lags[0]:.2f}, {lags[1]:.2f} | {along_y:.2f} | {t_value:.1f} | {t_smoothed:.1f}"
    )


def compare(name, seed, methods):
    case = CASES[name]
    (truth, maps), masks = anatomy(case, seed), sampling(case.pattern, seed)
    courses = np.array([0 * BLOCKS, BLOCKS, EVENTS, 0 * BLOCKS])
    truths = truth * (1 + CHANGE * courses[..., None, None] * CROSSES.any(0))
    # Breathing tilts the phase along y, by a different amount in each frame.
    tilt = case.breathing_rad * np.outer(np.sin(2.1 * np.arange(FRAMES)), np.linspace(-1, 1, SIZE))
    noise = np.random.default_rng(seed).normal(size=(3, FRAMES, *maps.shape, 2)) @ [1, 1j]
    noise *= truth[truth > truth.mean()].mean() / case.snr
    scans = [
        centred_fft((images * np.exp(1j * tilt)[:, None])[:, None] * maps) + noise[draw]
        for images, draw in zip(truths, (0, 0, 0, 1), strict=True)
    ]
    reference = None
    if case.pattern != "random":
        central = np.abs(np.arange(SIZE) - SIZE // 2) < 12
        reference = (centred_fft(truth[0] * maps) + noise[2, 0]) * central
    found = {}
    for mode in {"fmri", "cine"} & set(methods):
        options = KfcsOptions(kfcs_mode=mode, kfcs_backward=f"{mode}-backward" in methods)
        results = [reconstruct(k, masks, options=options, reference=reference) for k in scans]
        found[mode] = [result.causal for result in results]
        found[f"{mode}-backward"] = [result.backward for result in results]
    if "sense" in methods:
        some = np.s_[::12]
        weight = min(
            SENSE_WEIGHTS,
            key=lambda w: error_percent(sense(scans[0][some], masks[some], maps, w), truth[some]),
        )
        found["sense"] = [sense(kspace, masks, maps, weight) for kspace in scans]
    for method in methods:
        print(f"| {name} | {method} | {scores(np.array(found[method]), truths)} |", flush=True)
    return {"truth": truths} | {method: np.array(found[method]) for method in methods}


def draw(series, path):
    figure, axes = plt.subplots(2, len(series), figsize=(3 * len(series), 6), layout="constrained")
    top = np.quantile(series["truth"], 0.999)
    for (above, below), (title, images) in zip(axes.T, series.items(), strict=True):
        above.imshow(images[0, 30].T, "gray", vmin=0, vmax=top, origin="lower")
        event = (images[2] - images[0])[EVENTS].mean(0) / (CHANGE * top)
        below.imshow(event.T, "RdBu_r", vmin=-1, vmax=1, origin="lower")
        above.set_title(title)
    axes[1, 0].set_ylabel("Response to the events")
    figure.savefig(path, dpi=70)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--figure", type=Path, help="PNG of the first case")
    flags = parser.parse_args()
    print(
        "| Case | Method | Block kept (least) | Event kept (least) | Leak | Error %: image / head "
        "| Noise % | Noise correlation: 1, 2 frames apart | 1 voxel apart | t | t, smoothed |"
    )
    for name in flags.cases:
        others = ["fmri-backward", "cine"] if name == "random" else []
        series = compare(name, flags.seed, ["fmri", *others, "sense"])
        if flags.figure and name == flags.cases[0]:
            draw(series, flags.figure)


if __name__ == "__main__":
    with thread_limit(1):
        main()
