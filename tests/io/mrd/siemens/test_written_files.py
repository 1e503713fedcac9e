"""The Siemens reader on files that the tests write, of an object that is known in closed form."""

import numpy as np
import pytest
import twixtools
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine, voxel_sizes
from numpy.testing import assert_allclose, assert_array_equal
from twix_files import COILS, Block, Sequence, density, measurement, multi_raid
from twixtools.hdr_def import MultiRaidFileHeader
from twixtools.mdh_def import CutOff

from kalmotion.core.errors import InputError
from kalmotion.io.mrd import read_kspace, read_layout
from kalmotion.io.mrd.read import holds_kspace
from kalmotion.kspace import reconstruct

OBLIQUE = {"normal": (0.3, -0.4, 0.85), "in_plane_rad": 0.5}
SMALL = Sequence(columns=8, lines=8, image_shape=(8, 8, 1))
RAMPS_US = 220, 100, 30
# Of the brightest voxel: twice the height of the blobs' spectrum at the edge, with 8 mm voxels.
TOLERANCE = 1e-3


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("twix") / "meas.dat"

    def save(content):
        path.write_bytes(content)
        return path

    return save


def twix(sequence, blocks=None, changes=None, old=False, closed=True):
    blocks = sequence.gradient_echo() if blocks is None else blocks
    scan = measurement(sequence.protocol(changes), blocks, old=old, closed=closed)
    return scan if old else multi_raid(scan)


def image_error(scan):
    """The largest difference from the object, wherever the affine puts each voxel."""
    image = reconstruct(scan)
    image = image.reshape(*image.shape[:3], -1)
    voxels = np.moveaxis(np.indices(image.shape[:3]), 0, -1)
    truth = density(apply_affine(scan.layout.affine, voxels))[..., None]
    assert truth.max() > 0.5
    return np.abs(image / image.max() - truth / truth.max()).max()


def noise(seed, coils=2, samples=256):
    values = np.random.default_rng(seed).normal(size=(coils, samples, 2)) @ [1, 1j]
    return Block(values.astype(np.complex64), ("NOISEADJSCAN",))


@pytest.mark.parametrize("old", [False, True])
def test_twixtools_reads_the_written_files_as_they_are_meant(save, old):
    sequence = Sequence(**OBLIQUE)
    blocks = sequence.gradient_echo()
    # It knows software VB by a protocol of over 10,000 bytes.
    own = measurement(sequence.protocol() | {"Spice": "\n" * 10_000}, blocks, old=old)
    path = save(own if old else multi_raid(own))
    [scan] = twixtools.read_twix(str(path), verbose=False, parse_pmu=False)
    assert_allclose([mdb.data for mdb in scan["mdb"]], [b.data for b in blocks], atol=1e-6)
    scan["mdb"][0].fid.close()
    [geometry] = scan["geometry"]
    # twixtools gives the axes of the plain inverse FFT, which Siemens' sign reverses.
    assert_allclose(geometry.prs_to_pcs() * [-1, -1, 1], sequence.axes, atol=1e-6)
    assert_allclose(geometry.normal, sequence.axes[:, 2])
    assert_allclose(geometry.voxelsize, [6, 6, 4])


@pytest.mark.parametrize(
    ("placement", "old"),
    [
        ({}, False),
        ({"normal": (1, 0, 0), "patient_position": "FFS"}, False),
        ({"normal": (0, 1, 0), "patient_position": "HFP"}, False),
        (OBLIQUE | {"patient_position": "FFDL"}, False),
        (OBLIQUE, True),
    ],
)
def test_a_gradient_echo_shows_the_object_where_it_lies_in_the_patient(save, placement, old):
    sequence = Sequence(**placement)
    scan = read_kspace(save(twix(sequence, old=old)))
    layout = scan.layout
    assert image_error(scan) < TOLERANCE
    assert layout.encoding.image_shape == (32, 26, 1)
    assert_allclose(voxel_sizes(layout.affine), [6, 6, 4], rtol=1e-6)
    assert_allclose(scan.samples[:, 1], COILS[1].conj() * scan.samples[:, 0], atol=1e-6)
    assert layout.patient_position == sequence.patient_position
    assert layout.details["SamplesConjugated"] and not layout.details["RampRegridded"]
    assert not layout.warnings and scan.noise is None


def test_the_textbook_sign_would_mirror_the_object(save):
    assert image_error(read_kspace(save(twix(Sequence())), sign="standard")) > 0.5


@settings(max_examples=10)
@given(st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda n: np.abs(n).max() > 0.1), st.floats(-3, 3))
def test_any_slice_keeps_its_centre_and_axes(save, normal, in_plane_rad):
    sequence = Sequence(normal, in_plane_rad, columns=8, lines=8, image_shape=(8, 8, 1))
    [axes] = read_layout(save(twix(sequence))).axes
    phase, read, across = sequence.axes.T
    in_patient = np.c_[read, phase, across, sequence.position(0)]
    assert_allclose(axes[:3], np.diag([-1, -1, 1]) @ in_patient, atol=1e-5)


def test_interleaved_slices_are_stacked_by_position_and_timed_across_midnight(save):
    start_ticks = 24 * 3600 * 400 - 100
    sequence = Sequence(**OBLIQUE, slice_offsets_mm=(0, 14, -7, 7), start_ticks=start_ticks)
    scan = read_kspace(save(twix(sequence)))
    assert image_error(scan) < TOLERANCE
    assert_allclose(voxel_sizes(scan.layout.affine), [6, 6, 7], rtol=1e-5)
    assert_array_equal(scan.layout.lines.slices[:4], [1, 3, 0, 2])
    assert_allclose(scan.layout.lines.onsets, 0.01 * np.arange(4 * 26), atol=1e-9)
    assert scan.layout.start_s == pytest.approx(24 * 3600 - 0.25)


def test_a_slab_with_oversampling_and_reduced_resolution(save):
    sequence = Sequence(
        **OBLIQUE,
        fov_mm=(160.0, 120.0, 96.0),
        columns=20,
        lines=18,
        partitions=15,
        image_shape=(40, 30, 16),  # interpolated along every axis
        phase_oversampling=0.2,
        slice_oversampling=0.25,
    )
    blocks = [block for block in sequence.gradient_echo() if block.counters["Par"] > 0]
    for block in blocks:  # the scanner counts from the first partition that it acquires
        block.counters["Par"] -= 1
        block.header["CenterPar"] -= 1
    scan = read_kspace(save(twix(sequence, blocks)))
    assert_array_equal(np.unique(scan.layout.lines.z), np.arange(1, 15))
    assert_allclose(voxel_sizes(scan.layout.affine), [4, 4, 6], rtol=1e-5)
    assert scan.layout.encoding.image_shape == (40, 30, 16)
    assert image_error(scan) < TOLERANCE


def test_hexadecimal_values_and_a_protocol_without_derived_sizes(save):
    sequence = Sequence(lines=39, phase_oversampling=0.5)
    changes = dict.fromkeys(("ImageColumns", "ImageLines", "phaseOversampling"), 0) | {
        "tPatientPosition": "",
        "sKSpace.dPhaseOversamplingForDialog": 0.5,
        "sKSpace.ucTrajectory": "0x1",
        "sKSpace.ucDimension": "0x2",
    }
    scan = read_kspace(save(twix(sequence, changes=changes)))
    assert scan.layout.encoding.image_shape == (32, 26, 1)
    assert scan.layout.patient_position == "HFS"
    assert image_error(scan) < TOLERANCE


def test_partial_fourier_a_partial_echo_and_discarded_samples_keep_their_places(save):
    sequence = Sequence(**OBLIQUE)
    whole = read_kspace(save(twix(sequence))).samples
    blocks = [sequence.readout(line, centre=7) for line in range(20)]  # 6 lines are left out
    for block in blocks:
        block.data = np.c_[np.full((2, 3), 9), block.data[:, 20:], np.full((2, 1), 9)]
        block.header |= {"CenterCol": 3 + 12, "CutOff": CutOff(3, 1)}
    scan = read_kspace(save(twix(sequence, blocks)))
    assert_array_equal(scan.layout.lines.y, np.arange(6, 26))
    assert_array_equal(scan.layout.echo, np.arange(64) >= 20)
    assert_array_equal(scan.samples, whole[6:] * (np.arange(64) >= 20))


def test_bipolar_echoes_and_repetitions_make_images_of_their_own(save):
    sequence = Sequence()
    blocks = [
        sequence.readout(line, *["REFLECT"] * echo, Eco=echo, Rep=repetition)
        for repetition, line, echo in np.ndindex(2, 26, 2)
    ]
    for block in blocks:
        block.data *= 0.5 ** block.counters["Eco"] * 0.8 ** block.counters["Rep"]
    scan = read_kspace(save(twix(sequence, blocks)))
    image = reconstruct(scan)
    assert_allclose(image, image[..., :1] * [1, 0.5, 0.8, 0.4], atol=1e-5 * image.max())
    assert not scan.layout.warnings and not scan.layout.details["GhostCorrected"]


@pytest.mark.parametrize(
    ("counter", "label"), [("Set", "contrasts"), ("Phs", "frames"), ("Ave", "averages")]
)
def test_the_other_counters_keep_their_meaning(save, counter, label):
    blocks = [SMALL.readout(line, **{counter: n}) for line, n in np.ndindex(8, 2)]
    lines = read_layout(save(twix(SMALL, blocks))).lines
    for name in ("contrasts", "frames", "averages", "slices"):
        assert_array_equal(getattr(lines, name), [0, name == label] * 8)


def test_a_readout_without_oversampling(save):
    blocks = Sequence().gradient_echo()
    for block in blocks:
        block.data, block.header["CenterCol"] = block.data[:, ::2], 16
    changes = {"flReadoutOSFactor": 1.0, "PatientPosition": ""}
    scan = read_kspace(save(twix(Sequence(), blocks, changes)))
    assert image_error(scan) < TOLERANCE
    assert scan.layout.patient_position == "HFS"


def test_calibration_lines_are_told_from_imaging_lines(save):
    sequence, central = Sequence(), range(8, 18)
    lines = np.array([line for line in range(26) if line % 2 or line in central])
    blocks = [
        sequence.readout(line, *["PATREFSCAN", "PATREFANDIMASCAN"][: 1 + line % 2])
        if line in central
        else sequence.readout(line)
        for line in lines
    ]
    read = read_layout(save(twix(sequence, blocks))).lines
    assert_array_equal(read.y, lines)
    assert_array_equal(read.y[read.imaging], np.arange(1, 26, 2))
    assert_array_equal(read.y[read.calibration], central)


@pytest.mark.parametrize("ramps_us", [None, RAMPS_US])
def test_each_shot_of_an_epi_is_regridded_and_freed_of_its_own_ghost(save, ramps_us):
    # With 8 mm voxels, much of the object's spectrum lies on the ramps.
    sequence = Sequence(
        **OBLIQUE, fov_mm=(256, 208, 4), ramps_us=ramps_us, slice_offsets_mm=(5, -5)
    )
    assert abs(sequence.position(0) @ sequence.axes[:, 1]) > 20  # off centre along the readout
    errors = iter([(0.7, 0.4), (-0.5, 0.9), (0.3, -0.6), (1.1, 0.1)])  # samples, radians
    blocks = []
    for repetition, number in np.ndindex(2, 2):
        ms = 1000 * repetition + 50 * number
        blocks += sequence.echo_train(ms, *next(errors), Rep=repetition, Sli=number)
    scan = read_kspace(save(twix(sequence, blocks)))
    assert scan.layout.counts == (2, 1, 2) and len(scan.layout.lines) == 4 * 26
    assert image_error(scan) < TOLERANCE
    assert scan.layout.details["GhostCorrected"]
    assert scan.layout.details["RampRegridded"] == bool(ramps_us)
    assert not scan.layout.warnings


def test_an_epi_without_phase_correction_lines_keeps_its_ghost_with_a_warning(save):
    sequence = Sequence(ramps_us=RAMPS_US)
    scan = read_kspace(save(twix(sequence, sequence.echo_train(lag=0.7, phase_rad=0.4)[3:])))
    [warning] = scan.layout.warnings
    assert "ghost is not corrected" in warning and not scan.layout.details["GhostCorrected"]
    assert image_error(scan) > 0.1


@pytest.mark.parametrize("old", [False, True])
def test_physiology_feedback_and_dummy_blocks_are_passed_over(save, old):
    blocks = SMALL.gradient_echo()
    plain = read_kspace(save(twix(SMALL, blocks, old=old)))
    names = "RTFEEDBACK HPFEEDBACK PHASCOR PHASESTABSCAN REFPHASESTABSCAN RETRO_DUMMYSCAN noname60"
    names += " MDH_VOP SLICE_ACCEL_REFSCAN SLICE_ACCEL_PHASCOR"
    others = [Block(np.ones((1, 5)), (name,)) for name in names.split()]
    others.append(Block(b"\xff" * 96, ("SYNCDATA",)))
    scan = read_kspace(save(twix(SMALL, others + blocks[:3] + others + blocks[3:], old=old)))
    assert_array_equal(scan.samples, plain.samples)
    assert_array_equal(scan.layout.lines.onsets, plain.layout.lines.onsets)


def test_the_last_measurement_is_the_scan_and_an_adjustment_lends_its_noise(save):
    other = Sequence(normal=(1, 0, 0), columns=4, lines=4, image_shape=(4, 4, 1), dwell_us=3.0)
    lent = [noise(1), noise(2)]
    earlier = [
        measurement(other.protocol(), other.gradient_echo()),
        measurement(other.protocol(), [noise(0, coils=1), *lent, *other.gradient_echo()]),
    ]
    sequence = Sequence(**OBLIQUE, dwell_us=20.0)
    blocks = sequence.gradient_echo()
    alone = read_kspace(save(twix(sequence, blocks)))
    scan = read_kspace(save(multi_raid(*earlier, measurement(sequence.protocol(), blocks))))
    assert_array_equal(scan.samples, alone.samples)
    assert_array_equal(scan.layout.affine, alone.layout.affine)
    # An adjustment samples every 5 µs, so at 20 µs the noise has a quarter of the variance.
    assert_allclose(scan.noise, np.hstack([block.data for block in lent]).conj() / 2, rtol=1e-6)

    own = noise(3, samples=96)  # a scan's own noise readout lasts 7.68 ms, so 80 µs a sample
    last = measurement(sequence.protocol(), [own, *blocks])
    scan = read_kspace(save(multi_raid(*earlier, last)))
    assert_array_equal(scan.samples, alone.samples)
    assert_allclose(scan.noise, 2 * own.data.conj(), rtol=1e-6)


def test_what_the_reader_cannot_honour_gives_a_warning(save):
    blocks = SMALL.gradient_echo()
    blocks[3].flags += ("RAWDATACORRECTION",)
    [warning] = read_layout(save(twix(SMALL, blocks))).warnings
    assert warning.startswith("1 readouts ask for Siemens' raw data correction")
    blocks = [SMALL.readout(line, Idb=copy) for line, copy in np.ndindex(8, 2)]
    [warning] = read_layout(save(twix(SMALL, blocks))).warnings
    assert "free counter Idb" in warning


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sKSpace.ucTrajectory": 2}, "radial"),
        ({"sKSpace.ucTrajectory": "0x4"}, "spiral"),
        ({"sSliceAcceleration.lMultiBandFactor": 3}, "multiband.*factor 3"),
        ({"sSliceArray.lSize": 2}, "multiband.*factor 2"),
        ({"alRegridMode": [4, 1]}, "sinusoidal"),
        ({"sKSpace.lBaseResolution": 0}, "lBaseResolution.*missing"),
        ({"sSliceArray.asSlice[0].dPhaseFOV": -1.0}, "dPhaseFOV.*-1"),
    ],
)
def test_a_protocol_that_cannot_be_read_is_refused_with_its_cause(save, changes, cause):
    with pytest.raises(InputError, match=rf"meas\.dat.*{cause}"):
        read_layout(save(twix(SMALL, changes=changes)))


def test_pulseq_is_read_only_if_its_readouts_are_labelled(save):
    pulseq = {"tSequenceFileName": '"%CustomerSeq%\\pulseq"'}
    [warning] = read_layout(save(twix(SMALL, changes=pulseq))).warnings
    assert "Pulseq" in warning
    counted = [SMALL.readout(line, centre=0) for line in range(8)]
    with pytest.raises(InputError, match=r"Pulseq.*no centre line"):
        read_layout(save(twix(SMALL, counted, pulseq)))


@pytest.mark.parametrize("old", [False, True])
def test_a_file_that_is_cut_anywhere_is_to_be_copied_again(save, old):
    content = twix(SMALL, old=old)
    closing = 160 if old else 0  # nothing is lost with the padding of a VB file's last block
    for size in np.linspace(24, len(content) - closing - 1, 25).astype(int):
        path = save(content[:size])
        assert holds_kspace(path)
        with pytest.raises(InputError, match=r"meas\.dat.*copy (it|the scan) again"):
            read_layout(path)


def test_a_measurement_of_unstated_length_reaches_to_the_end_of_the_file(save):
    content = bytearray(twix(SMALL))
    np.frombuffer(content, MultiRaidFileHeader, 1)["entry"]["len_"] = 0
    assert len(read_layout(save(content)).lines) == 8


def test_damaged_blocks_are_refused(save):
    blocks = SMALL.gradient_echo()
    with pytest.raises(InputError, match=r"meas\.dat.*after 8 readouts.*cut short"):
        read_layout(save(twix(SMALL, blocks, closed=False)))
    unclosed = measurement(SMALL.protocol(), [noise(0)], closed=False)
    with pytest.raises(InputError, match=r"meas\.dat.*after 1 readouts.*cut short"):
        read_layout(save(multi_raid(unclosed, measurement(SMALL.protocol(), blocks))))
    with pytest.raises(InputError, match=r"meas\.dat.*damaged at byte"):
        read_layout(save(twix(SMALL, [*blocks[:4], Block(bytes(64)), *blocks[4:]])))
    with pytest.raises(InputError, match=r"meas\.dat.*no imaging readouts"):
        read_layout(save(twix(SMALL, [noise(0)])))
    blocks[5].data[1, 2] = np.nan
    with pytest.raises(InputError, match=r"meas\.dat.*acquisition 5.*non-finite"):
        read_kspace(save(twix(SMALL, blocks)))


@pytest.mark.parametrize(
    "content",
    [b"onset\tkey\n1.5\tleft\n", b"\x89HDF\r\n\x1a\n" + bytes(2000), bytes(20000), b"\1"]
    + [np.arange(4000, dtype=kind).tobytes() for kind in ("<i2", "<i4", "<i8", "<f4", "<f8")]
    + [np.array([3, 2, 0, 0, 7, 0] * 900, "<i4").tobytes()],
    ids=lambda content: content[:12].hex(),
)
def test_other_dat_files_are_not_taken_for_raw_data(save, content):
    path = save(content)
    assert not holds_kspace(path)
    with pytest.raises(InputError, match=r"meas\.dat.*not Siemens raw data"):
        read_layout(path)


@settings(max_examples=20)
@given(st.booleans(), st.floats(0, 1), st.binary(min_size=1, max_size=8))
def test_changed_bytes_give_samples_or_a_refusal_that_names_the_file(save, old, place, junk):
    content = bytearray(twix(SMALL, old=old))
    start = content.index(b"Config") - 8
    start += int(place * (len(content) - start - len(junk)))
    content[start : start + len(junk)] = junk
    try:
        assert np.isfinite(read_kspace(save(content)).samples).all()
    except InputError as refusal:
        assert "meas.dat" in str(refusal)
