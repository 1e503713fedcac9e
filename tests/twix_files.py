"""Siemens twix files of a known object, laid out by twixtools' definitions of the headers.

Nothing here comes from kalmotion. The conventions are the scanner's:

- Positions and directions are in the patient's (Sag, Cor, Tra) axes, which are DICOM's LPS however
  the patient lies. A readout's quaternion turns those axes into (phase, readout, slice).
- Tissue at r, from the slice's centre, adds ``exp(+2πi k·r)`` to a sample. That is the opposite of
  the textbook sign, as the liquid level of the real phantom in ``test_twix.py`` shows.
- The readout is oversampled twice, and a reflected one is stored in the order of sampling.
- The protocol leaves out every value that is zero.
"""

import ctypes
import struct
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation
from twixtools import hdr_def, mdh_def

COILS = np.array([1, 0.4 - 0.6j])  # uniform sensitivities
SLICE_CENTRE_RAS = np.array([42.0, -17.0, 24.0])
# Gaussian blobs that no mirror or turn maps onto each other: centres [mm, RAS] and heights.
BLOBS = SLICE_CENTRE_RAS + np.array([[33.0, 14, 5], [-12, 30, -8], [7, -27, 11], [-2, 9, -26]])
HEIGHTS = np.array([1.0, 0.7, 0.5, 0.8])
BLOB_SD_MM = 10.0
_TO_PATIENT = np.array([-1, -1, 1])
_TICK_MS = 2.5
_DAY_TICKS = 34_560_000


def density(points):
    """The object at (..., 3) points in RAS [mm]."""
    squares = np.sum((points[..., None, :] - BLOBS) ** 2, -1)
    return np.exp(-squares / (2 * BLOB_SD_MM**2)) @ HEIGHTS


@dataclass
class Block:
    """One readout of (coils, samples), or the bytes of a block that holds no samples."""

    data: np.ndarray | bytes
    flags: tuple[str, ...] = ()
    counters: dict = field(default_factory=dict)
    header: dict = field(default_factory=dict)


@dataclass
class Sequence:
    """A protocol, which acquires readouts of the object. `fov_mm` is (readout, phase, slice)."""

    normal: tuple = (0.0, 0.0, 1.0)
    in_plane_rad: float = 0.0
    patient_position: str = "HFS"
    fov_mm: tuple = (192.0, 156.0, 4.0)
    columns: int = 32
    lines: int = 26  # encoded, with the oversampling
    image_shape: tuple = (32, 26, 1)
    partitions: int = 1
    phase_oversampling: float = 0.0
    slice_oversampling: float = 0.0
    slice_offsets_mm: tuple = (0.0,)  # along the normal, in the order of acquisition
    dwell_us: float = 10.0
    ramps_us: tuple | None = None  # a ramp, the flat top, and the delay of the first sample
    start_ticks: int = 12_000_000

    @property
    def axes(self):
        """(3, 3) with the phase, readout and slice directions as columns, by Siemens' rule."""
        sag, cor, tra = normal = np.divide(self.normal, np.linalg.norm(self.normal))
        phase = [(-cor, sag, 0), (cor, -sag, 0), (0, tra, -cor)][np.abs(normal).argmax()]
        phase = np.divide(phase, np.linalg.norm(phase))
        phase = Rotation.from_rotvec(-self.in_plane_rad * normal).apply(phase)
        return np.c_[phase, np.cross(normal, phase), normal]

    def position(self, number):
        return _TO_PATIENT * SLICE_CENTRE_RAS + self.slice_offsets_mm[number] * self.axes[:, 2]

    def trajectory(self):
        """A forward readout's k [1/mm], and what k would be if the gradient had no ramps."""
        count, step = 2 * self.columns, 1 / (2 * self.fov_mm[0])
        if self.ramps_us is None:
            return (step * (np.arange(count) - count // 2),) * 2
        ramp, flat, delay = self.ramps_us
        times = np.linspace(delay, 2 * ramp + flat - delay, 20 * count + 1)
        gradient = np.interp(times, np.cumsum([0, ramp, flat, ramp]), [0, 1, 1, 0])
        area = cumulative_trapezoid(gradient, times, initial=0)
        paths = area - area[-1] / 2, times - times.mean()
        return tuple(count * step / area[-1] * path[10::20] for path in paths)  # mid-sample

    def readout(self, line, *flags, ms=0.0, lag=0.0, centre=None, **counters):
        """The block of a line, `ms` into the scan. `lag` [samples] delays its gradient."""
        centre = self.lines // 2 if centre is None else centre
        position = self.position(counters.get("Sli", 0))
        phase, read, across = ((_TO_PATIENT * BLOBS - position) @ self.axes).T
        sense = -1 if "REFLECT" in flags else 1
        k, steady = (path[::sense] for path in self.trajectory())
        k_read = k - sense * lag / (2 * self.fov_mm[0])
        k_phase = (line - centre) / (self.fov_mm[1] * (1 + self.phase_oversampling))
        if self.partitions == 1:  # a thin slice
            heights = HEIGHTS * np.exp(-(across**2) / (2 * BLOB_SD_MM**2))
        else:
            slab_mm = self.fov_mm[2] * (1 + self.slice_oversampling)
            heights = HEIGHTS * _gaussian(
                (counters["Par"] - self.partitions // 2) / slab_mm, across
            )
        samples = _gaussian(k_read[:, None], read) @ (heights * _gaussian(k_phase, phase))
        # The receiver follows the slice's centre with one frequency, even on the ramps.
        off_centre_mm = position @ self.axes[:, 1]
        samples *= np.exp(2j * np.pi * off_centre_mm * (k - steady))
        turn = Rotation.from_matrix(self.axes).as_quat(canonical=True, scalar_first=True)
        header = {
            "TimeStamp": (self.start_ticks + int(ms / _TICK_MS)) % _DAY_TICKS,
            "CenterCol": self.columns,
            "CenterLin": centre,
            "CenterPar": self.partitions // 2,
            "ReadOutOffcentre": off_centre_mm if self.ramps_us else 0,
            "SliceData": mdh_def.SliceData(tuple(position), tuple(turn)),
        }
        return Block(np.outer(COILS, samples), ("ONLINE", *flags), {"Lin": line} | counters, header)

    def gradient_echo(self, tr_ms=10.0):
        """Every line of every partition and slice, the slices changing fastest."""
        order = np.ndindex(self.lines, self.partitions, len(self.slice_offsets_mm))
        return [
            self.readout(line, ms=tr_ms * n, Par=partition, Sli=number)
            for n, (line, partition, number) in enumerate(order)
        ]

    def echo_train(self, ms=0.0, lag=0.0, phase_rad=0.0, **counters):
        """Three phase-correction lines and one shot. Reflected lines lead by `phase_rad`."""
        middle, blocks = self.lines // 2, []
        for n, line in enumerate([middle] * 3 + list(range(self.lines))):
            flags = ("RTFEEDBACK", "PHASCOR") * (n < 3) + ("REFLECT",) * (n % 2 == 0)
            own = counters | {"Seg": 1 - n % 2, "Ave": int(n == 2)}
            blocks.append(self.readout(line, *flags, ms=ms + 0.6 * n, lag=lag, **own))
            blocks[-1].data *= np.exp(1j * phase_rad * (n % 2 == 0))
        return blocks

    def protocol(self, changes=None):
        """The buffers of the header. `changes` replace values, by their names in the protocol."""
        ramp, flat, delay = self.ramps_us or (0, 0, 0)
        config = {
            "ImageColumns": self.image_shape[0],
            "ImageLines": self.image_shape[1],
            "phaseOversampling": self.phase_oversampling,
            "PatientPosition": self.patient_position,
            "chronSliceIndices": "-1 -1",
        }
        meas = {
            "tPatientPosition": self.patient_position,
            "flReadoutOSFactor": 2.0,
            "alRegridMode": [2 if self.ramps_us else 1, 1],
            "alRegridRampupTime": [ramp, 0],
            "alRegridFlattopTime": [flat, 0],
            "alRegridRampdownTime": [ramp, 0],
            "alRegridDelaySamplesTime": [delay, 0],
            "aflRegridADCDuration": [float(2 * ramp + flat - 2 * delay), 0.0],
        }
        yaps = {
            "tSequenceFileName": '"%SiemensSeq%\\gre"',
            "sRXSPEC.alDwellTime[0]": round(1000 * self.dwell_us),
            "sKSpace.lBaseResolution": self.columns,
            "sKSpace.lPhaseEncodingLines": self.lines,
            # A 2D protocol keeps whatever these two were last set to.
            "sKSpace.lPartitions": self.partitions if self.partitions > 1 else 64,
            "sKSpace.lImagesPerSlab": self.image_shape[2] if self.partitions > 1 else 64,
            "sKSpace.dSliceOversamplingForDialog": self.slice_oversampling,
            "sKSpace.ucDimension": 4 if self.partitions > 1 else 2,
            "sKSpace.ucTrajectory": 1,
            "sSliceArray.lSize": len(self.slice_offsets_mm),
        }
        for row, number in enumerate(np.argsort(self.slice_offsets_mm)):
            own = dict(zip(("dReadoutFOV", "dPhaseFOV", "dThickness"), self.fov_mm, strict=True))
            for axis, name in enumerate(("dSag", "dCor", "dTra")):
                own[f"sPosition.{name}"] = self.position(number)[axis]
                own[f"sNormal.{name}"] = self.axes[axis, 2]
            own["dInPlaneRot"] = self.in_plane_rad
            yaps |= {f"sSliceArray.asSlice[{row}].{name}": value for name, value in own.items()}
        for name, value in (changes or {}).items():
            (config if name in config else meas if name in meas else yaps)[name] = value
        return {"Config": _xprotocol(config), "Meas": _xprotocol(meas), "MeasYaps": _ascconv(yaps)}


def _gaussian(k, centre_mm):
    """The spectrum of a blob along one axis, with Siemens' sign."""
    return np.exp(2j * np.pi * k * centre_mm - 2 * (np.pi * BLOB_SD_MM * k) ** 2)


def _xprotocol(values):
    entries = []
    for name, value in values.items():
        items = value if isinstance(value, list) else [value]
        kind = {int: "Long", float: "Double", str: "String"}[type(items[0])]
        text = " ".join(f'"{item}"' if kind == "String" else str(item) for item in items)
        precision = "<Precision> 6\n" if kind == "Double" else ""
        entries.append(f'<Param{kind}."{name}">\n{{\n{precision + text if value else ""}\n}}\n')
    return f"<XProtocol>\n{{\n{''.join(entries)}}}\n"


def _ascconv(values):
    rows = "".join(f"{name}\t = \t{value}\n" for name, value in values.items() if value)
    return f"### ASCCONV BEGIN ###\n{rows}### ASCCONV END ###\n"


def _block_bytes(block, count, old):
    """Before software VD (`old`), each channel repeats the whole header."""
    header = (mdh_def.VB17_header if old else mdh_def.Scan_header)(
        ScanCounter=count,
        EvalInfoMask=sum(1 << mdh_def.mask_dict[name] for name in set(block.flags)),
        Counter=mdh_def.LineCounter(**block.counters),
        **block.header,
    )
    if isinstance(block.data, bytes):
        header.FlagsAndDMALength = ctypes.sizeof(header) + len(block.data) | 1 << 26
        return bytes(header) + block.data  # the bits above the 25th are no part of the length
    header.UsedChannels, header.SamplesInScan = block.data.shape
    each = ctypes.sizeof(header if old else mdh_def.Channel_header) + 8 * block.data.shape[1]
    header.FlagsAndDMALength = len(block.data) * each + (0 if old else ctypes.sizeof(header))
    parts = [] if old else [bytes(header)]
    for number, samples in enumerate(block.data):
        channel = header if old else mdh_def.Channel_header(ScanCounter=count)
        channel.ChannelId = number
        parts += [bytes(channel), samples.astype("<c8").tobytes()]
    return b"".join(parts)


def measurement(buffers, blocks, *, old=False, closed=True):
    """The bytes of one measurement. With `old` they are a whole file of software VB."""
    texts = b"".join(
        name.encode() + struct.pack("<xI", len(text) + 1) + text.encode() + b"\0"
        for name, text in buffers.items()
    )
    texts += bytes(-(8 + len(texts)) % 32)
    blocks = [*blocks, *[Block(bytes(160), ("ACQEND",))] * closed]
    body = b"".join(_block_bytes(block, n + 1, old) for n, block in enumerate(blocks))
    return struct.pack("<II", 8 + len(texts), len(buffers)) + texts + body


def multi_raid(*measurements):
    """The bytes of a file of software VD or later: a table, and then the measurements."""
    table = np.zeros((), hdr_def.MultiRaidFileHeader)
    table["hdr"]["count_"] = len(measurements)
    content = bytearray(table.nbytes)
    for number, own in enumerate(measurements):
        content += bytes(-len(content) % hdr_def.align_to_nbytes)
        table["entry"][number] = (100 + number, 200 + number, len(content), len(own), b"x", b"scan")
        content += own
    content[: table.nbytes] = table.tobytes()
    return bytes(content)
