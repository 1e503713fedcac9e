"""What each excitation says about its pose: a robust, linearised fit to the template."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from kalmotion.bold.model.stack import Stack
from kalmotion.bold.model.template import Template
from kalmotion.bold.tracking.normal_equations import LEAST_VARIANCE, SUMMARY, normal_equations
from kalmotion.bold.tracking.pixel_weights import weighted_spline
from kalmotion.bold.tracking.points import Points
from kalmotion.bold.tracking.terms import ROWS
from kalmotion.core.arrays import Array, Image, Indices
from kalmotion.core.filtering.kalman import Evidence
from kalmotion.core.interpolation.blocks import aligned_zeros
from kalmotion.core.interpolation.simd import WIDTH
from kalmotion.core.parallel import spans, thread_map

_PIXELS_AT_ONCE = 100_000  # that one thread measures at a time, in about 2 ms


class SliceFit(NamedTuple):
    """The linearised fit of n excitations to a template.

    Attributes
    ----------
    evidence
        (n, 6, 6) information and (n, 6) gradients on their states, for noise of unit variance.
    variance
        (n,) robust residual variance, in units of the brain's brightness squared.
    mass
        (n,) summed weight of the pixels that were read.
    """

    evidence: Evidence
    variance: Array
    mass: Array

    @classmethod
    def unknown(cls, count: int) -> "SliceFit":
        """No evidence yet, and a variance so large that the first weights are all equal."""
        nothing = Evidence(np.zeros((count, 6, 6)), np.zeros((count, 6)))
        return cls(nothing, np.ones(count), np.zeros(count))

    def replace(self, rows: Indices, new: "SliceFit") -> None:
        """Overwrite `rows` in place."""
        self.evidence.information[rows], self.evidence.gradient[rows] = new.evidence
        self.variance[rows], self.mass[rows] = new.variance, new.mass


class Target:
    """A template made ready to measure `points` against.

    `fields` bends the slices (see :mod:`kalmotion.bold.model.placement`). `bands` (excitations, 2)
    is the direction (x, y) across any bands of spin history that a slice may hold, or zero.
    `others` are the templates of the contrast groups from 1 on.
    """

    def __init__(
        self,
        stack: Stack,
        template: Template,
        points: Points,
        fields: Image,
        others: Sequence[Template] = (),
    ) -> None:
        self.stack = stack
        self.template = template
        self.points = points
        self.fields = fields
        self.bands = np.zeros((stack.times.size, 2), np.float32)
        self._splines = [weighted_spline(stack, each, points.sigma) for each in (template, *others)]
        self._group = np.minimum(stack.contrast, len(others))
        self._maps = np.array([stack.to_frame, stack.from_frame, np.eye(4)], np.float32)
        self._blocks = int(np.diff(points.starts).max()) // WIDTH + 1
        self._batch = max(_PIXELS_AT_ONCE * stack.times.shape[1] // max(points.starts[-1], 1), 1)

    def thinned(self, step: int) -> "Target":
        """The same target, for every `step`-th of its points."""
        few = copy(self)
        few.points = self.points.thinned(step)
        return few

    def fit(self, rows: Indices, states: Array, variance: Array) -> SliceFit:
        """Linearise the excitations `rows`.

        Parameters
        ----------
        rows
            (n,) indices of excitations, counted through the run.
        states
            (n, 6) where to linearise them [brain radii].
        variance
            (n,) the residual variance expected, which sets the robust weights.
        """
        return self._fit(self.asked(rows, states, variance), self.stack.excitation_of)

    def fit_slices(
        self, volume: Indices, slices: Indices, states: Array, variance: Array
    ) -> SliceFit:
        """As :meth:`fit`, for single `slices` of each `volume`, whichever were excited together."""
        rows = volume * self.stack.times.shape[1] + self.stack.excitation_of[slices]
        asked = volume, slices, *self.asked(rows, states, variance)[2:]
        return self._fit(asked, np.arange(self.stack.shape[0]))

    def _fit(self, asked: tuple[Any, ...], excitation_of: Indices) -> SliceFit:
        volume, excitation = asked[:2]
        found = np.empty((len(volume), 7, 7))

        def measure(rows: Indices) -> None:
            out = np.empty((len(rows), 7, 7))
            scene = self.scene(volume[rows[0]], excitation_of)
            normal_equations(scene, tuple(part[rows] for part in asked), True, self.room(), out)
            found[rows] = out

        # One slice is measured in many volumes in turn, as its part of the template is then cached.
        order = np.argsort(excitation, kind="stable")
        groups = [order[self._group[volume[order]] == each] for each in range(len(self._splines))]
        thread_map(
            measure, [rows[part] for rows in groups for part in spans(len(rows), self._batch)]
        )
        evidence = Evidence(found[:, :6, :6].copy(), found[:, :6, 6].copy())
        return SliceFit(evidence, found[:, SUMMARY, 0].copy(), found[:, SUMMARY, 1].copy())

    def scene(self, volume: int, excitation_of: Indices) -> Any:
        """The argument of :func:`normal_equations` for one `volume`."""
        points = self.points.pixels, self.points.starts, self.points.values
        return *self._splines[self._group[volume]], *points, self.fields, excitation_of

    def asked(self, rows: Indices, states: Array, variance: Array) -> Any:
        """The argument of :func:`normal_equations`, from those of :meth:`fit`, which it copies."""
        volume, excitation = np.divmod(rows, self.stack.times.shape[1])
        expected = np.maximum(variance, LEAST_VARIANCE)
        return volume, excitation, np.array(states, float, order="C"), expected, self.bands[rows]

    def room(self) -> Any:
        """The argument of :func:`normal_equations`, for one thread."""
        terms = aligned_zeros(self._blocks, ROWS, WIDTH)
        return self._maps.copy(), terms, np.empty((ROWS, ROWS)), np.zeros((6, 6))
