"""From a dataset to its jobs, chained: sources of poses, then fusion, then what the poses correct.

::

    navigators, tracker, inertial ──> fusion (if several) ──> k-space correction
                                                         └──> BOLD ──> fusion with its slices
    undersampled k-space ──> kfcs ──> BOLD (if its suffix is bold)
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from kalmotion.cli.planning.calibration import with_calibrations, withhold_logs
from kalmotion.cli.planning.discovery import Found, Identity, files_of
from kalmotion.cli.planning.jobs import Job, Later, Request
from kalmotion.cli.planning.scans import Scan, Scans, by_echo, twin_error
from kalmotion.cli.planning.sessions import share_session_positions
from kalmotion.cli.planning.sources import attach_applied, log_jobs, navigator_jobs
from kalmotion.core.errors import InputError
from kalmotion.io.bids.names import SERIES
from kalmotion.io.bids.records import read_records
from kalmotion.io.fetched import require_fetched, why_unfetched
from kalmotion.io.images.perfusion import m0_scans, why_no_series


def plan_subject(root: Path, subject: str, request: Request) -> list[Job]:
    """The jobs of one subject, each after those that it needs."""
    try:
        files = files_of(root, subject)
    except InputError as error:
        return [Job("subject", root / subject, Path(subject), error=str(error))]
    scans = Scans(files)
    attach_applied([file for file in files if file.role == "applied"], scans)
    jobs = list(navigator_jobs(files, scans, request))
    jobs += log_jobs([file for file in files if file.role == "motion"], scans, request)
    withheld = withhold_logs(scans) if request.calibrate_tracker else {}
    posed: dict[Identity, Found] = {}
    for scan in scans:
        first = scan.files[0]
        if scan.sources and (rival := posed.setdefault(first.identity, first)) is not first:
            scan.error = (
                f"{first.path} and {rival.path.name} would give pose tables of the same name; "
                "tell them apart by acq- or run-."
            )
        jobs += _ScanPlan(scan, files, request).jobs()
    if request.by_session:
        earlier = read_records(request.output_dir, subject) if request.output_dir else ()
        share_session_positions(jobs, files, list(earlier))
    return with_calibrations(jobs, withheld, request) if request.calibrate_tracker else jobs


@dataclass
class _ScanPlan:
    scan: Scan
    subject_files: list[Found]
    request: Request

    def jobs(self) -> Iterator[Job]:
        chosen = by_echo(file for file in self.scan.files if file in self.request.selection)
        images = [file for file in chosen if file.role in SERIES and self._asked(str(file.role))]
        raw = [file for file in chosen if file.role == "kspace"]
        sources = [] if self.scan.error else self.scan.sources
        tracks = [(job, "smoothed_file") for job in sources]

        fusion = [self._fusion(tracks)] if len(tracks) > 1 else []
        # If the fusion is refused, the first source serves: navigators, then logs by name.
        poses = Later([*((job, "fused_file") for job in fusion), *tracks])
        reconstructions = [job for file in raw if (job := self._kspace(file, raw, poses))]
        runs = [self._bold(images, poses)] if images else self._bold_after(reconstructions, poses)
        if runs and tracks:  # the logs guide the run, whose slices are then one more source
            for job in fusion:
                job.tag, job.internal = "guide", True
            runs.append(self._fusion([(runs[0], "motion_file"), *tracks]))
        yield from [*fusion, *reconstructions, *runs]

    def _asked(self, kind: str) -> bool:
        return kind in self.request.selection.kinds

    def _fusion(self, tracks: list[tuple[Job, str]]) -> Job:
        first = by_echo(self.scan.files)[0]
        pose_files = Later(tracks, many=True, least=2)
        return self.request.job("fusion", first, pose_files=pose_files, scan_file=first.path)

    def _kspace(self, file: Found, siblings: list[Found], poses: Later) -> Job | None:
        from kalmotion.io.mrd import read_layout

        if not (asked := [kind for kind in ("kspace", "kfcs") if self._asked(kind)]):
            return None
        try:
            require_fetched(file.path)
            kind = "kfcs" if read_layout(file.path).is_undersampled_series else "kspace"
            if error := twin_error(siblings):
                raise InputError(error)
        except InputError as error:
            return Job(asked[0], file.path, file.folder, error=str(error))
        if kind not in asked:
            return None
        job = self.request.job(kind, file, kspace_file=file.path)
        if self._has_images():
            job.warnings.append(
                "It is only reconstructed: the run's NIfTI file is what is corrected."
            )
        elif kind == "kspace":
            rebuilt = Later([(source, "applied_file") for source, _ in poses.outputs])
            job.inputs |= {"pose_file": poses, "applied_file": self.scan.applied_file or rebuilt}
            job.warnings = list(self.scan.warnings)
            job.error = self.scan.error
        elif poses.outputs and file.name.suffix != "bold":
            job.warnings.append("Poses are not applied to an undersampled series.")
        return job

    def _has_images(self) -> bool:
        return any(file.role in SERIES for file in self.scan.files)

    def _bold(self, images: list[Found], guide: Later) -> Job:
        def of_part(*parts: str | None) -> list[Found]:
            return [file for file in images if file.part in parts]

        magnitudes, phases = of_part(None, "mag"), of_part("phase")
        kind = images[0].name.suffix if images[0].name.suffix in SERIES else "bold"
        if not magnitudes:
            error = f"{images[0].path} has no magnitude image, on which motion is measured; add it."
            return Job(kind, images[0].path, images[0].folder, error=error)
        first = magnitudes[0]
        if error := twin_error(images):
            return Job(kind, first.path, first.folder, error=error)
        if kind != "bold" and (notice := why_no_series(first.path)):
            job = self.request.job("bold", first, bold_file=Later([], least=1))
            return replace(job, kind=kind, warnings=[notice])
        job = self._bold_job(first, first.path, guide)
        job.kind = kind
        job.inputs["echo_files"] = [file.path for file in magnitudes[1:]]
        job.inputs["phase_files"] = [file.path for file in phases]
        job.inputs["sbref_file"] = self._helper(job, self._single_band_references(first))
        for m0 in m0_scans(first.path, fetched=False):
            if path := self._helper(job, [Found(m0, first.folder)]):
                job.inputs.setdefault("m0_files", []).append(path)
        job.warnings += [
            f"{file.path.name} is skipped: only magnitude and phase are corrected."
            for file in images
            if file not in magnitudes + phases
        ]
        return job

    def _bold_after(self, reconstructions: list[Job], guide: Later) -> list[Job]:
        if self._has_images() or not self._asked("bold"):
            return []
        files = {file.path: file for file in self.scan.files if file.name.suffix == "bold"}
        return [
            self._bold_job(files[job.source], Later([(job, "series_file")], least=1), guide)
            for job in reconstructions
            if job.kind == "kfcs" and job.source in files
        ]

    def _bold_job(self, source: Found, series: Path | Later, guide: Later) -> Job:
        job = self.request.job("bold", source, bold_file=series, guide_file=guide)
        job.warnings = list(self.scan.warnings)
        job.error = self.scan.error
        job.inputs["t1w_file"] = self._helper(job, self._anatomy(source))
        return job

    def _single_band_references(self, run: Found) -> list[Found]:
        def entities(file: Found) -> dict[str, str]:
            return {"part": "mag"} | file.name.entities

        candidates = (f for f in self.subject_files if f.role == "sbref" and f.folder == run.folder)
        return [file for file in candidates if entities(file) == entities(run)]

    def _anatomy(self, run: Found) -> list[Found]:
        """The subject's T1w magnitudes, those of the run's own session first."""
        images = [file for file in self.subject_files if file.role == "t1w"]
        magnitudes = [file for file in images if file.name.entities.get("part", "mag") == "mag"]
        return sorted(magnitudes, key=lambda file: file.session != run.session)

    def _helper(self, job: Job, candidates: list[Found]) -> Path | None:
        """The first of some images that a run can do without, if one is there to be read."""
        for file in candidates:
            if file.role in self.request.ignored or not self.request.selection.passes_filter(file):
                continue
            if cause := why_unfetched(file.path):
                job.warnings.append(
                    f"{cause.replace(str(file.path), file.path.name)} It is not used."
                )
            elif os.path.isfile(file.path) and os.path.getsize(file.path):
                return file.path
            else:
                job.warnings.append(f"{file.path.name} is empty, and is not used.")
        return None
