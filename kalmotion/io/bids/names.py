"""BIDS file names: ``key-value`` entities, a suffix and an extension."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

_EXTENSION = re.compile(r"(\.[A-Za-z][A-Za-z0-9]*)?(\.gz|\.bz2|\.zst)?$", re.IGNORECASE)
_ENTITY = re.compile(r"([a-z]+)-(.+)")
_OF_CBV = re.compile(r"cbv[A-Z]")
SERIES = ("bold", "cbv", "asl")  # suffixes of what is corrected as a run
# Formats that keep an image in several files, with the one that stands for them all first.
_PARTED = (
    (".hdr", ".hdr.gz", ".img", ".img.gz", ".mat"),
    (".HEAD", ".BRIK", ".BRIK.gz", ".BRIK.bz2"),
    (".PAR", ".REC"),
)
IMAGE_EXTENSIONS = {
    *(".nii", ".nii.gz", ".nii.bz2", ".nii.zst", ".mgh", ".mgz", ".mnc", ".mnc.gz"),
    *(ending.lower() for endings in _PARTED for ending in endings if ending != ".mat"),
}
_IMAGE_SUFFIXES = {*SERIES, "boldref", "sbref", "epi", "navigator", "T1w", "T2w", "PDw", "FLAIR"}


@dataclass(frozen=True)
class Name:
    """A file name taken apart. `stem` is all but the extension; `suffix` may be empty."""

    stem: str
    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def is_asl_or_complex(self) -> bool:
        """Whether it names a series that no BOLD model fits: ASL, or any part but the magnitude."""
        return self.suffix in ("asl", "phase") or self.entities.get("part", "mag") != "mag"


def parse_name(path: Path | str) -> Name:
    """Take a file's own name apart (never a link's target). Any name will do.

    >>> name = parse_name("sub-01_task-rest_run-01_bold.nii.gz")
    >>> name.entities["run"], name.suffix, name.extension
    ('01', 'bold', '.nii.gz')
    """
    name = Path(path).name
    stem = _EXTENSION.sub("", name, count=1)
    *parts, last = stem.split("_")
    matches = [match for part in [*parts, last] if (match := _ENTITY.fullmatch(part))]
    has_suffix = "-" not in last and (matches or not parts or last == "bold")
    entities = {match[1]: match[2] for match in matches}
    return Name(stem, entities, last if has_suffix else "", name[len(stem) :])


def output_name(
    source: Path | str, suffix: str | None, extension: str, **entities: str | None
) -> str:
    """The name of a file made from `source`.

    The source's entities are kept, but for ``chunk``. Those given replace the source's own or are
    appended, ``desc`` last; None removes one. A `suffix` of None keeps the source's. A name that
    is not BIDS is kept whole, in front. What is made of a ``cbv`` run beside a ``bold`` one has
    ``cbv`` in its ``desc``, so that neither we nor fMRIPrep take it for the latter's.

    >>> output_name("sub-01_run-01_bold.nii.gz", "mask", ".nii.gz", desc="brain")
    'sub-01_run-01_desc-brain_mask.nii.gz'
    """
    name = parse_name(source)
    parts = name.stem.split("_")
    # The ending of sub-01_rest.nii is no suffix, but what tells it from sub-01_task.nii.
    telling = name.extension.lower() in IMAGE_EXTENSIONS and name.suffix not in _IMAGE_SUFFIXES
    if name.suffix and len(parts) > 1 and not (telling and suffix is not None):
        parts.pop()
    changes = {"chunk": None, **entities}
    description = changes.pop("desc", name.entities.get("desc"))
    of_cbv = bold_twins(Path(source)) or _OF_CBV.match(name.entities.get("desc", ""))
    if of_cbv and suffix and entities.get("desc") and description:
        description = f"cbv{description[0].upper()}{description[1:]}"
        changes |= {"to": "cbvref"} if changes.get("to") == "boldref" else {}
    kept = []
    for part in parts:
        key = part.partition("-")[0] if "-" in part else ""
        if key in changes:
            kept += [f"{key}-{value}"] if (value := changes.pop(key)) is not None else []
        elif key != "desc":
            kept.append(part)
    added = {**changes, "desc": description}
    kept += [f"{key}-{value}" for key, value in added.items() if value is not None]
    return "_".join(filter(None, [*kept, name.suffix if suffix is None else suffix])) + extension


def bold_twins(path: Path) -> list[Path]:
    """The ``bold`` images beside the ``cbv`` image `path` that have no entity that it lacks.

    A query for the results of such a run, as of one half of VASO, would match those of `path` too.
    """
    name = parse_name(path)
    if name.suffix != "cbv" or name.extension.lower() not in IMAGE_EXTENSIONS:
        return []

    def scan(file: Path) -> set[str]:
        parts = parse_name(file).stem.split("_")[:-1]
        return {part for part in parts if not part.startswith(("echo-", "part-", "desc-"))}

    return [twin for twin in sorted(path.parent.glob("*_bold.nii*")) if scan(twin) <= scan(path)]


def image_parts(path: Path) -> list[Path]:
    """The files that hold an Analyze, AFNI or Philips image, its header first; else none."""
    name = parse_name(path)
    for endings in _PARTED:
        if name.extension.lower() in IMAGE_EXTENSIONS & set(map(str.lower, endings)):
            case = str.lower if name.extension.islower() else str
            parts = (path.with_name(name.stem + case(ending)) for ending in endings)
            return [part for part in parts if os.path.lexists(part)]
    return []


def sidecar_path(path: Path) -> Path:
    """The JSON file that lies beside `path` under the same name."""
    return path.with_name(parse_name(path).stem + ".json")


def images_in(path: Path) -> list[Path]:
    """The NIfTI files in the folder `path`, by name. Any other path stands for itself."""
    names = os.listdir(path) if os.path.isdir(path) and os.access(path, os.R_OK) else []
    images = [name for name in names if name.lower().endswith((".nii", ".nii.gz"))]
    return [path / name for name in sorted(images) if not name.startswith(".")] or [path]
