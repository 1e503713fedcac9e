"""A twix file: the scan itself, and before it any adjustments that the scanner ran for it."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import BinaryIO

import numpy as np

from kalmotion.core.arrays import AnyArray
from kalmotion.core.errors import InputError, blaming
from kalmotion.io.mrd.acquisitions import Acquisitions
from kalmotion.io.mrd.header import Flag, refuse_multiband
from kalmotion.io.mrd.labels import flagged, is_imaging
from kalmotion.io.mrd.pulseq import require_labels
from kalmotion.io.mrd.siemens.blocks import Blocks, walk
from kalmotion.io.mrd.siemens.protocol import TwixHeader
from kalmotion.io.text.documents import require_file

_FIRST_BUFFER = b"Config\0"  # the protocol's first part, whose name is 8 bytes into a measurement
_TABLE_BYTES = 8 + 64 * 152  # from software VD on, a table of 64 entries precedes the measurements
# The dwell times of noise readouts are not stored. These are siemens_to_ismrmrd's values.
_ADJUSTMENT_DWELL_US = 5.0
_NOISE_READOUT_US = 7680.0


def is_twix(path: Path) -> bool:
    """Whether a file starts as Siemens' raw data do. Many other programs write ``.dat`` too."""
    with path.open("rb") as stream:
        start = stream.read(24).ljust(24, b"\0")
        _, count, offset = struct.unpack("<II8xQ", start)
    has_table = 1 <= count <= 64 and _TABLE_BYTES <= offset <= 2**20
    return has_table or start[8:].startswith(_FIRST_BUFFER)


@contextmanager
def open_twix(path: Path) -> Iterator[Acquisitions]:
    """The file's last measurement. If that has no noise scan, an adjustment's stands in."""
    size = require_file(path)
    with blaming(path), path.open("rb") as stream:
        if not is_twix(path):
            raise InputError("it is not Siemens raw data (twix); export the scan with twix.")
        multi_raid, extents = _measurements(stream, size)
        protocol = _read_protocol(stream, *extents[-1])
        header = protocol.header()
        scan = _read_blocks(stream, *extents[-1], multi_raid)
        heads = scan.heads()
        noise = flagged(heads, Flag.NOISE)
        heads["sample_time_us"] = protocol.dwell_us
        heads["sample_time_us"][noise] = _NOISE_READOUT_US / heads["number_of_samples"][noise]
        if header.is_pulseq:
            require_labels(heads)
        _check_slices(heads, protocol)
        warnings = _warnings(scan, heads)
        places = [(scan, row) for row in range(len(heads))]
        for extent in [] if noise.any() else extents[:-1]:
            adjustment = _read_blocks(stream, *extent, multi_raid)
            rows = np.flatnonzero(adjustment.flagged("NOISEADJSCAN"))
            borrowed = adjustment.heads()[rows]
            borrowed["sample_time_us"] = _ADJUSTMENT_DWELL_US
            heads = np.concatenate([heads, borrowed])
            places += [(adjustment, row) for row in rows.tolist()]
        yield Acquisitions(
            heads,
            lambda _: header,
            lambda rows: (places[row][0].read(stream, places[row][1]) for row in rows),
            warnings,
        )


def _measurements(stream: BinaryIO, size: int) -> tuple[bool, list[tuple[int, int]]]:
    """Whether the file has a table of measurements, and the first and last byte of each."""
    from twixtools.hdr_def import MultiRaidFileHeader

    start = stream.read(MultiRaidFileHeader.itemsize)
    if start[8:].startswith(_FIRST_BUFFER):
        return False, [(0, size)]
    table = np.frombuffer(start.ljust(MultiRaidFileHeader.itemsize, b"\0"), MultiRaidFileHeader)[0]
    extents = [
        (int(entry["off_"]), int(entry["off_"]) + int(entry["len_"]) if entry["len_"] else size)
        for entry in table["entry"][: table["hdr"]["count_"]]
    ]
    if (needed := max(max(first + 8, end) for first, end in extents)) > size:
        raise InputError(f"it has {size} bytes of the {needed} that it claims; copy it again.")
    return True, extents


def _read_protocol(stream: BinaryIO, start: int, end: int) -> TwixHeader:
    from twixtools.twixprot import parse_twix_hdr

    if _protocol_end(stream, start) > end:
        raise InputError(
            "it ends within its protocol, so it was cut short or is damaged; copy the scan again."
        )
    stream.seek(start)
    try:
        with redirect_stdout(io.StringIO()):  # it prints its complaints
            return TwixHeader(parse_twix_hdr(stream))
    except (ValueError, LookupError, TypeError, AttributeError, struct.error) as error:
        raise InputError(f"its protocol cannot be read ({error}); copy the scan again.") from None


def _protocol_end(stream: BinaryIO, start: int) -> int:
    """Where the blocks begin, in the measurement at `start` [bytes]."""
    stream.seek(start)
    return start + int.from_bytes(stream.read(4), "little")


def _read_blocks(stream: BinaryIO, start: int, end: int, multi_raid: bool) -> Blocks:
    return walk(stream, _protocol_end(stream, start), end, multi_raid)


def _check_slices(heads: AnyArray, protocol: TwixHeader) -> None:
    """Refuse a scan with fewer slices than planned. Not every multiband sequence states itself."""
    planned = protocol.size("MeasYaps.sSliceArray.lSize", 1)
    imaged = len(np.unique(heads["idx"]["slice"][is_imaging(heads)]))
    if 0 < imaged < planned and planned % imaged == 0:
        refuse_multiband(planned // imaged)


def _warnings(scan: Blocks, heads: AnyArray) -> tuple[str, ...]:
    imaging = is_imaging(heads)
    warnings = []
    if 0 < (count := int(scan.flagged("RAWDATACORRECTION")[imaging].sum())) < imaging.sum():
        warnings.append(
            f"{count} readouts ask for Siemens' raw data correction factor, which is not applied; "
            "the image may ring."
        )
    counters = scan.mdh["Counter"][imaging]
    names = ("Ida", "Idb", "Idc", "Idd", "Ide")
    labels = [name for name in counters.dtype.names or () if name not in (*names, "Seg")]
    varying = [name for name in names if np.any(counters[name] != counters[name][:1])]
    if varying and len(np.unique(counters[labels])) < len(counters):
        warnings.append(
            f"Readouts that differ only in the free counter {varying[0]} are taken as copies of "
            "one line, of which one is used."
        )
    return tuple(warnings)
