"""One run's poses, applied to each of its images in turn: echoes, phases and the sbref."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from kalmotion import bold
from kalmotion.bold.options import ReconstructionOptions
from kalmotion.bold.qc.quality import Recorder
from kalmotion.bold.resampling.phase import PhaseScale
from kalmotion.bold.screening.content import Content
from kalmotion.bold.screening.volumes import Screening
from kalmotion.bold.tracking.alignment import register_rigid, resample
from kalmotion.core.arrays import AnyArray, Array, Image
from kalmotion.core.errors import InputError, blaming
from kalmotion.core.track import Track
from kalmotion.io.bids.names import output_name, parse_name
from kalmotion.io.bids.sidecars import write_sidecar
from kalmotion.io.images.bold_run import Run
from kalmotion.io.images.distortion import distortion_warnings
from kalmotion.io.images.nifti import (
    read_header,
    read_image,
    read_volume,
    read_volumes,
    write_image,
    write_series,
)
from kalmotion.io.images.series import forget_series
from kalmotion.steps.bold.loading import load_screened

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class RunCorrection:
    """What all the images of `run` share."""

    run: Run
    track: Track
    weights: Image | None
    screening: Screening
    options: ReconstructionOptions
    out_dir: Path

    def reconstruction(
        self, data: AnyArray, *, signed: bool = False, content: Content | None = None
    ) -> bold.Reconstruction:
        """The reconstruction of one series. Real and imaginary parts are never repaired.

        `content` is that of the tracked series, unless another is given.
        """
        with blaming(self.run.header.path):
            return bold.Reconstruction(
                data,
                self.run.acquisition,
                self.track,
                weights=self.weights,
                unsteady=self.screening.unsteady,
                empty=self.screening.empty,
                options=replace(self.options, repair_outliers=False) if signed else self.options,
                signed=signed,
                content=content or self.screening.content,
            )

    def write_magnitude(
        self,
        source: Run,
        model: bold.Reconstruction,
        scale: float,
        recorder: Recorder | None = None,
    ) -> Path:
        """Write the corrected series of `source` in true units, showing it to `recorder`."""

        def chunks() -> Iterator[Image]:
            for chunk in model.chunks():
                if scale != 1:
                    chunk *= np.float32(scale)
                if recorder:
                    recorder.add(chunk)
                yield chunk

        return self._write(source, chunks())

    def write_echo(self, echo: Run) -> tuple[Path, Array, dict[str, Any]]:
        """Correct another echo. Returns its file, the weight its slices lost, and its details."""
        series, screening, warnings = load_screened(
            echo.header.path, self.options.dummy_scans, self.run.acquisition.slice_axis
        )
        model = self.reconstruction(series.data, content=screening.content)
        for warning in warnings:
            _LOG.warning(warning)
        details = model.details | {"Warnings": warnings}
        return self.write_magnitude(echo, model, series.scale), model.repaired, details

    def write_phase(self, phase: Run, magnitude_file: Path) -> Path:
        """Correct a phase series through its real and imaginary parts, and keep its units.

        Only one part is in memory at a time: the corrected real part waits in a temporary file.
        """
        forget_series()

        def corrected(*, imaginary: bool) -> tuple[PhaseScale, Iterator[Image]]:
            part, _ = read_image(phase.header.path)
            with blaming(phase.header.path):
                scale = PhaseScale.of(part, phase.sidecar.text("Units"))
            scale.to_part(part, read_volumes(read_header(magnitude_file)), imaginary=imaginary)
            return scale, self.reconstruction(part, signed=True).chunks()

        def chunks() -> Iterator[Image]:
            with TemporaryFile(dir=self.out_dir) as waiting:
                for real in corrected(imaginary=False)[1]:
                    np.save(waiting, real)
                waiting.seek(0)
                scale, imaginary = corrected(imaginary=True)
                yield from (scale.join(np.load(waiting), chunk) for chunk in imaginary)

        return self._write(phase, chunks())

    def write_singleband(
        self, sbref_file: Path, reference: Image, brain: AnyArray
    ) -> tuple[Path, list[str]]:
        """Write the single-band reference in the position and on the grid of `reference`.

        Returns its file, and warnings.
        """
        image, own = read_volume(sbref_file)
        header = self.run.header
        with blaming(sbref_file):
            pose = register_rigid(reference, header.affine, image, own.affine, brain)
        aligned = resample(image, own.affine, pose, reference.shape, header.affine)
        path = write_image(self.path("boldref", ".nii.gz", desc="singleband"), aligned, header)
        description = f"{sbref_file.name}, aligned with the corrected series"
        warnings = [*own.warnings, *distortion_warnings(header, own)]
        write_sidecar(path, {"Description": description, "Pose": pose}, warnings)
        return path, warnings

    def describe(
        self, path: Path, source: Run, details: dict[str, Any], warnings: list[str]
    ) -> None:
        """Write the sidecar of the corrected series of `source`."""
        content = self.run.corrected_metadata(source.sidecar, self.options.slice_time_ref) | {
            "MotionCorrected": True,
            "Settings": asdict(self.options),
            "NonSteadyStateVolumes": np.flatnonzero(self.screening.unsteady),
            "NoiseVolumes": np.flatnonzero(self.screening.empty),
            "SourceFile": source.header.path.name,
        }
        details = dict(details)
        warnings = [*warnings, *details.pop("Warnings", [])]
        write_sidecar(path, content | details, warnings)

    def path(self, suffix: str, extension: str, **entities: str) -> Path:
        """Where one of the run's outputs goes."""
        return self.out_dir / output_name(self.run.header.path, suffix, extension, **entities)

    @property
    def xfm_path(self) -> Path:
        """Where the transforms go, under the name that fMRIPrep looks for."""
        entities = {"from": "orig", "to": "boldref", "mode": "image", "desc": "hmc"}
        return self.path("xfm", ".txt", **entities)

    def _write(self, source: Run, chunks: Iterator[Image]) -> Path:
        keeps_suffix = parse_name(source.header.path).suffix in ("asl", "cbv", "phase")
        suffix = None if keeps_suffix else "bold"
        path = self.out_dir / output_name(source.header.path, suffix, ".nii.gz", desc="preproc")
        if path == source.header.path:
            raise InputError(f"{path} would be replaced by its own output; give another folder.")
        return write_series(path, chunks, source.header, step_s=self.run.step_s)
