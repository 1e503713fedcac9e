"""The offline simulations of White et al. (2010), figures 6 and 7: steps in a closed loop.

As there, each run is ten navigators interpolated from one head at 10 mm resolution, with white
Rician noise on 2.5 mm pixels. The head steps at the fourth, and the planes follow the filter.
The error is the mean norm in mm and degrees. It has settled once it stays within a tenth of the
step of its steady value.
"""

import argparse
from copy import deepcopy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

from kalmotion.core.parallel import kernel
from kalmotion.core.poses import PARAMETERS, invert, to_matrices, to_parameters
from kalmotion.navigator import NavigatorFilter, NavigatorOptions
from kalmotion.simulate.anatomy import load_head
from kalmotion.simulate.navigator import brain_weights
from kalmotion.simulate.navigator_readouts import SpiralPlanes

UNITS = np.array([1, 1, 1, *np.radians([1, 1, 1])])
COUNT, STEP_AT, PIXELS = 10, 3, 96  # the corners of the paper's 128 pixels hold no brain
SETTLED = 0.1  # of the step, above the steady error
LARGE, SMALL = 10, 1
BRISK = 1e-6  # a smoothness factor so low that only the data count

# Name: SNR, iterations, smoothness, step sizes.
SETTINGS = {
    "defaults": (10, NavigatorOptions.navigator_iterations, None, (LARGE, SMALL)),
    "SNR 5": (5, NavigatorOptions.navigator_iterations, None, (LARGE, SMALL)),
    "SNR 20": (20, NavigatorOptions.navigator_iterations, None, (LARGE, SMALL)),
    "N = 0": (10, 0, BRISK, (LARGE, SMALL)),
    "N = 1": (10, 1, BRISK, (LARGE,)),
    "N = 2": (10, 2, BRISK, (LARGE, SMALL)),
    "S = 1e-4": (10, 0, 1e-4, (SMALL,)),
    "S = 1e-3": (10, 0, 1e-3, (SMALL,)),
}


@kernel
def noisy_plane(volume, matrix, real, imaginary):
    """The magnitude of a trilinear cut through `volume` plus complex noise."""
    plane = np.empty((PIXELS, PIXELS, 1), np.float32)
    for u in range(PIXELS):
        for v in range(PIXELS):
            x = min(max(matrix[0, 0] * u + matrix[0, 1] * v + matrix[0, 3], 0), volume.shape[0] - 2)
            y = min(max(matrix[1, 0] * u + matrix[1, 1] * v + matrix[1, 3], 0), volume.shape[1] - 2)
            z = min(max(matrix[2, 0] * u + matrix[2, 1] * v + matrix[2, 3], 0), volume.shape[2] - 2)
            i, j, k, value = int(x), int(y), int(z), real[u * PIXELS + v]
            for a in range(2):
                for b in range(2):
                    low, high = volume[i + a, j + b, k], volume[i + a, j + b, k + 1]
                    share = abs(1 - a - (x - i)) * abs(1 - b - (y - j))
                    value += share * (low + (z - k) * (high - low))
            plane[u, v, 0] = np.sqrt(value**2 + imaginary[u * PIXELS + v] ** 2)
    return plane


class Scanner:
    """Three planes through a head whose brain has a mean signal of 1."""

    def __init__(self, seed):
        head = load_head(3.0)
        volume = np.pad(ndimage.gaussian_filter(head.image("pd"), 10 / 2.355 / 3), 2)
        self.volume = volume / volume[2:-2, 2:-2, 2:-2][head.brain].mean()
        self.to_voxels = to_matrices([2, 2, 2, 0, 0, 0]) @ np.linalg.inv(head.affine)
        crop = to_matrices([(128 - PIXELS) / 2] * 2 + [0] * 4)
        self.affines = [affine @ crop for affine in SpiralPlanes(head).affines]
        self.weights, self.rng = brain_weights(head), np.random.default_rng(seed)
        self.noise = self.rng.standard_normal(2**22, np.float32)

    def acquire(self, apparent, snr):
        to_voxels = self.to_voxels @ invert(apparent)
        starts = self.rng.integers(len(self.noise) - PIXELS**2, size=(3, 2))
        return [
            noisy_plane(
                self.volume,
                to_voxels @ affine,
                *(self.noise[s : s + PIXELS**2] / snr for s in pair),
            )
            for affine, pair in zip(self.affines, starts, strict=True)
        ]

    def follow(self, stream, truth, navigators, snr):
        """Parameters [mm, degrees] estimated at each of `navigators`, of a head held at `truth`."""
        pose, estimates = to_matrices(truth * UNITS, stream.centre), []
        for k in navigators:
            applied = stream.estimate.apply_next
            found = stream.update(self.acquire(invert(applied) @ pose, snr), 0.1 * k, applied)
            estimates.append(to_parameters(found.pose, stream.centre) / UNITS)
        return estimates

    def run(self, steps, snr, options):
        """(steps, navigators, 6) errors. The steps share the navigators before them."""
        reference = self.acquire(np.eye(4), snr)
        stream = NavigatorFilter(reference, self.affines, weights=self.weights, options=options)
        before = [np.zeros(6), *self.follow(stream, np.zeros(6), range(1, STEP_AT), snr)]
        later = range(STEP_AT, COUNT)
        return [np.r_[before, self.follow(deepcopy(stream), s, later, snr) - s] for s in steps]


def simulate(runs, seed):
    """Errors (runs, navigators, 6) by setting, size, and axis or "compound". Axes take turns."""
    scanner, errors = Scanner(seed), {}
    for run in range(runs):
        direction = scanner.rng.normal(size=6)
        for name, (snr, iterations, smoothness, sizes) in SETTINGS.items():
            ways = {"compound": direction / np.linalg.norm(direction)}
            if name == "defaults":
                ways[PARAMETERS[run % 6]] = np.eye(6)[run % 6]
            steps = {(name, size, way): size * ways[way] for size in sizes for way in ways}
            options = NavigatorOptions(
                navigator_iterations=iterations, navigator_smoothness=smoothness
            )
            for key, error in zip(steps, scanner.run(steps.values(), snr, options), strict=True):
                errors.setdefault(key, []).append(error)
    return {key: np.array(error) for key, error in errors.items()}


def report(errors):
    print("setting   step  kind      first  second  steady  steady/step  navigators to settle")
    for (name, size, way), error in sorted(errors.items()):
        curve = np.linalg.norm(error, axis=2).mean(0)[STEP_AT:]
        steady = curve[-2:].mean()
        settled = 1 + max(np.flatnonzero(curve > steady + SETTLED * size) + 1, default=0)
        print(
            f"{name:9} {size:4}  {way:9} {curve[0]:5.2f}  {curve[1]:6.2f}  {steady:6.3f}"
            f"  {steady / size:11.1%}  {settled}"
        )


def draw(errors, path):
    figure, panels = plt.subplots(2, 3, figsize=(12, 6.4), sharex=True, layout="constrained")
    navigators = np.arange(2, COUNT + 1)

    def curve(panel, key, label, colour, part=slice(None)):
        norms = np.linalg.norm(errors[key][:, 1:, part], axis=2)
        style = "-" if key[1] == LARGE else "--"
        label = label if key[1] == LARGE or (key[0], LARGE, key[2]) not in errors else None
        panel.semilogy(navigators, norms.mean(0), style, color=f"C{colour}", label=label)
        low, high = np.percentile(norms, [16, 84], axis=0)
        panel.fill_between(navigators, low, high, color=f"C{colour}", alpha=0.08, linewidth=0)

    for size in (LARGE, SMALL):
        for colour, axis in enumerate(PARAMETERS):
            curve(panels[0, 0], ("defaults", size, axis), axis, colour)
            others = np.arange(6) != colour
            curve(panels[0, 1], ("defaults", size, axis), axis, colour, others)
        for colour, label in enumerate(("translation", "rotation")):
            part = slice(3 * colour, 3 * colour + 3)
            curve(panels[0, 2], ("defaults", size, "compound"), label, colour, part)
    sweeps = (
        ["SNR 5", "defaults", "SNR 20"],
        ["N = 0", "N = 1", "N = 2", "defaults"],
        ["N = 0", "S = 1e-4", "S = 1e-3", "defaults"],
    )
    for panel, names, sizes in zip(
        panels[1], sweeps, [(LARGE, SMALL)] * 2 + [(SMALL,)], strict=True
    ):
        for colour, name in enumerate(names):
            for size in set(sizes) & set(SETTINGS[name][3]):
                curve(panel, (name, size, "compound"), name, colour)
        if sizes == (SMALL,):
            panel.legend(panel.lines, ["S = 1e-6", *names[1:]], fontsize=8)
    titles = ["One axis", "One axis: cross-talk", "Compound", "SNR", "Iterations", "Smoothness"]
    for panel, title in zip(panels.flat, titles, strict=True):
        panel.axvline(STEP_AT + 1, color="0.7", linewidth=0.8)
        panel.axvspan(STEP_AT + 2, STEP_AT + 3, color="0.93", zorder=0)
        panel.set_title(title)
        if not panel.get_legend():
            panel.legend(fontsize=8)
    figure.suptitle(
        "Steps of 10 (solid) and 1 (dashed) mm or degrees at navigator 4. "
        "Grey band: where large steps settle in the paper.",
        fontsize=11,
    )
    figure.supxlabel("navigator")
    figure.supylabel("mean norm of the error, mm and degrees")
    figure.savefig(path, dpi=75)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    default = Path(__file__).parents[1] / "docs" / "figures" / "navigator_steps.png"
    parser.add_argument("--figure", type=Path, default=default)
    flags = parser.parse_args()
    results = simulate(flags.runs, flags.seed)
    report(results)
    draw(results, flags.figure)
