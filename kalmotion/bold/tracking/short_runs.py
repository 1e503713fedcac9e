"""Runs of so few volumes that each is much of the template that it is compared with.

Slices that are misplaced at the start go into the template where they are, and then fit it there.
The search for them ends, and their residuals do not show it. So the last check is made against one
volume alone, and so is the first search if any slice starts far off.
See "The order of work" in docs/bold-method.md.
"""

from itertools import combinations

import numpy as np

from kalmotion.bold.model.stack import Stack
from kalmotion.core.robust import robust_sd

_FLATTEST = 0.2  # share of the brain in which noise is measured


def evenest(stack: Stack) -> int:
    """Of the two volumes that are most alike, the one whose slices lie more evenly on one another.

    It may be the only one without motion, which likeness alone would not reveal.
    """
    gaps = stack.missing.sum(1)
    members: list[int] = stack.members().tolist()
    whole = [v for v in members if gaps[v] == gaps[members].min()]
    thinned = {v: np.nan_to_num(stack.volume(v)[:, ::2, ::2]) for v in whole}

    def distance(pair: tuple[int, ...]) -> float:
        return float(np.abs(thinned[pair[0]] - thinned[pair[-1]]).mean())

    def roughness(v: int) -> float:
        return float(np.abs(np.diff(thinned[v], 2, axis=0)).sum() / np.abs(thinned[v]).sum())

    return min(min(combinations(whole, 2), key=distance, default=tuple(whole)), key=roughness)


def noise_within(stack: Stack, index: int) -> float:
    """The most that one volume's noise can be, from the finest detail of its flattest brain."""
    volume = np.nan_to_num(stack.volume(index))
    chequered = np.diff(np.diff(volume, axis=1), axis=2) / 2
    # Slopes over the same squares, so that choosing by them does not choose low noise.
    slopes = np.hypot(
        np.diff(volume[:, :, 1:] + volume[:, :, :-1], axis=1),
        np.diff(volume[:, 1:] + volume[:, :-1], axis=2),
    )
    brain = (stack.roi[:, 1:, 1:] > 0.5) & (slopes > 0)  # neither blank nor clipped
    flattest = np.argsort(slopes[brain])[: 1 + int(_FLATTEST * brain.sum())]
    return float(robust_sd(chequered[brain][flattest])) if brain.any() else 0.0
