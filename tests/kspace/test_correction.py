import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from kspace.blobs import OBLIQUE, Scan, error, flag, pose
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from kalmotion.core.errors import InputError
from kalmotion.core.parallel import thread_limit
from kalmotion.core.track import Track
from kalmotion.io.mrd import read_kspace
from kalmotion.io.poses.pose_table import read_track, write_track
from kalmotion.kspace import KSpaceOptions, find_pivot, follow_lines, reconstruct
from kalmotion.steps.kspace import check_correct_kspace, correct_kspace

TIMES = np.arange(0, 10.01, 0.02)
AXES = np.block([[OBLIQUE, np.zeros((3, 1))], [np.eye(4)[3]]])


def restless(t):
    phases = np.sin(t * np.array([1.1, 1.9, 2.6, 0.9, 1.5, 2.2]))
    return pose(phases[:3] * 4, phases[3:] * 3, (10, -40, -20))


def in_plane(t):
    return (
        AXES @ pose((4 * np.sin(2 * t), 5 * np.sin(3 * t), 0), (0, 0, 5 * np.sin(1.3 * t))) @ AXES.T
    )


def track_of(moving, times=TIMES, centre=(7, 8, 9)):
    return Track.from_matrices(times, np.array([moving(t) for t in times]), centre)


def corrected(scan, track, tmp_path, applied=None, **options):
    read = read_kspace(scan.write(tmp_path / "scan.h5"))
    motion = track and follow_lines(read.layout, track, applied)
    return reconstruct(read, motion, KSpaceOptions(**options))


def run_step(scan, track, tmp_path, applied=None, options=None, **metadata):
    source = scan.write(tmp_path / "sub-01_run-02_T1w.h5")
    tables = [
        table and write_track(tmp_path / f"{name}.tsv", table, method="test", metadata=metadata)
        for name, table in (("poses", track), ("applied", applied))
    ]
    result = correct_kspace(source, *tables, out_dir=tmp_path / "out", options=options)
    sidecar = json.loads(sorted((tmp_path / "out").glob("*T1w.json"))[0].read_text())
    assert len(check_correct_kspace(source, *tables)) == len(sidecar.get("Warnings", []))
    return result, sidecar


def test_six_parameters_in_3d_whatever_the_threads(tmp_path):
    scan = Scan((30, 31, 29), coils=2).acquire(restless)
    options = KSpaceOptions(kspace_slips="keep")  # the search is slow, and has tests of its own
    with thread_limit(1):
        result, sidecar = run_step(scan, track_of(restless), tmp_path, options=options)
    before, after = nib.load(result.uncorrected_file), nib.load(result.corrected_file)
    assert result.corrected_file.name == "sub-01_run-02_desc-preproc_T1w.nii.gz"
    assert_allclose(after.affine, scan.affine, atol=1e-4)
    assert error(before.get_fdata(), scan.truth()) > 15
    assert error(after.get_fdata(), scan.truth()) < 1
    assert "ThroughPlaneMotion" not in sidecar
    with thread_limit(2):
        again = corrected(scan, read_track(tmp_path / "poses.tsv"), tmp_path)
    assert_array_equal(again, after.get_fdata())


def test_without_poses_only_the_uncorrected_image_is_written(tmp_path):
    result, _ = run_step(Scan().acquire(), None, tmp_path)
    assert result.corrected_file is result.residual_file is None
    assert len(list((tmp_path / "out").glob("[!.]*"))) == 2


@pytest.mark.parametrize("scale", [1e-18, 1, 1e18])
@pytest.mark.parametrize("coils", [1, 14])
def test_in_plane_motion_at_any_signal_level(tmp_path, coils, scale):
    scan = Scan(coils=coils).acquire(in_plane)
    for readout in scan.readouts:
        readout.data[:] *= scale
    assert error(corrected(scan, track_of(in_plane), tmp_path) / scale, scan.truth()) < 1


def test_no_motion_changes_nothing(tmp_path):
    scan = Scan().acquire(in_plane)
    still = corrected(scan, track_of(lambda t: pose()), tmp_path)
    assert_allclose(still, corrected(scan, None, tmp_path), atol=1e-5)


def test_through_plane_motion_is_reported(tmp_path):
    def sliding(t):
        return AXES @ pose((0, 0, 0.3 * t)) @ AXES.T

    result, sidecar = run_step(Scan().acquire(sliding), track_of(sliding), tmp_path)
    residual = read_track(result.residual_file)
    assert_allclose(residual.columns["through_plane"], 0.3 * residual.onsets, atol=1e-4)
    assert sidecar["ThroughPlaneMotion"]["Max"] == pytest.approx(3, abs=1e-3)
    assert "Through-plane motion reaches 3.00 mm" in sidecar["Warnings"][0]


def test_a_tilt_shifts_each_slice_by_its_own_height(tmp_path):
    tilt, scan = AXES @ pose(degrees=(2, 0, 0)) @ AXES.T, Scan(position=(0, 0, 0))
    for number, height in enumerate((-60, 0, 60)):
        shifted = AXES @ pose((0, -height * np.tan(np.radians(2)), 0)) @ AXES.T
        place = {"counters": {"slice": number}, "position": height * OBLIQUE[:, 2]}
        scan.acquire(lambda t, shifted=shifted: shifted, **place)
    image = corrected(scan, track_of(lambda t: tilt), tmp_path)
    assert error(image, np.repeat(scan.truth(), 3, 2)) < 0.3


def test_prospective_scan_with_a_sparse_applied_table(tmp_path):
    applied = track_of(in_plane, np.arange(1, 10.0, 0.7))

    def seen(t):
        last = applied.onsets[applied.onsets <= t + 1e-9]
        return np.linalg.inv(in_plane(last[-1]) if last.size else pose()) @ in_plane(t)

    scan = Scan().acquire(seen)
    result, _ = run_step(scan, track_of(in_plane), tmp_path, applied)
    residual = read_track(result.residual_file)
    assert_allclose(residual.matrices, [seen(t) for t in residual.onsets], atol=5e-3)
    assert error(nib.load(result.corrected_file).get_fdata(), scan.truth()) < 1


def test_sparse_navigator_poses_are_interpolated_and_may_end_early(tmp_path):
    def drifting(t):
        return in_plane(t / 12)

    scan = Scan().acquire(drifting)
    assert (
        error(corrected(scan, track_of(drifting, np.arange(0, 9, 2.0)), tmp_path), scan.truth()) < 1
    )


def test_gaps_in_a_table_are_bridged_with_a_warning(tmp_path):
    track = track_of(lambda t: pose((t, 0, 0)))
    track.parameters[100:200], track.parameters[300:400, :3] = np.nan, np.nan
    layout = read_kspace(Scan(directions=np.eye(3)).acquire().write(tmp_path / "a.h5")).layout
    motion = follow_lines(layout, track)
    assert_allclose(motion.poses[:, 0, 3], layout.lines.onsets, atol=1e-9)
    assert "gap of 2.0 s" in motion.warnings[0]


def test_orientation_only_poses_turn_about_the_sharpest_point(tmp_path):
    pivot = np.array([30.0, -70.0, 0.0])

    def turning(t):
        return pose(degrees=(0, 0, 4 * np.sin(7 * t)), centre=pivot)

    scan = Scan(directions=np.eye(3)).acquire(turning)
    track = track_of(turning, centre=(0, 0, 0))
    track.parameters[:, :3] = np.nan
    result, sidecar = run_step(scan, track, tmp_path)
    assert "no translations" in sidecar["Warnings"][0]
    assert error(corrected(scan, track, tmp_path), scan.truth()) > 10
    assert error(nib.load(result.corrected_file).get_fdata(), scan.truth()) < 3
    assert error(corrected(scan, replace(track, centre=pivot), tmp_path), scan.truth()) < 1


def test_the_stated_pivot_stands_where_the_image_cannot_tell(tmp_path):
    scan = read_kspace(Scan().acquire().write(tmp_path / "scan.h5"))
    motion = follow_lines(scan.layout, track_of(lambda t: pose(degrees=(0, 0, t / 1000))))
    assert_array_equal(find_pivot(scan, motion, np.ones(3)), np.ones(3))


@pytest.mark.parametrize("spoilt_first", [True, False])
def test_the_stiller_copy_wins_even_further_from_the_reference(tmp_path, spoilt_first):
    jerk = 5.0 if spoilt_first else 11.0

    def moving(t):
        shift = np.interp(t, [jerk - 0.2, jerk + 0.2], [0, 4] if spoilt_first else [4, 0])
        return AXES @ pose((shift, 0, 0)) @ AXES.T

    scan = Scan().acquire(moving).add(Scan().line(16, head=moving(11)), 11, 16)
    scan.readouts[16 if spoilt_first else -1].data[:] *= 0.2
    result, sidecar = run_step(scan, track_of(moving, np.arange(0, 12, 0.02)), tmp_path)
    assert error(nib.load(result.corrected_file).get_fdata(), scan.truth()) < 0.3
    assert sidecar["ReplacedLines"] == 1
    assert read_track(result.residual_file).columns["kept"][-1] == spoilt_first


def test_averages_are_averaged_and_echoes_kept_apart(tmp_path):
    scan = Scan()
    for (average, contrast), gain in np.ndenumerate([[1.5, 0.2], [0.5, 0.4]]):
        scan.acquire(in_plane, counters={"average": average, "contrast": contrast})
        for readout in scan.readouts[-32:]:
            readout.data[:] *= gain
    image = corrected(scan, track_of(in_plane), tmp_path)
    assert error(image / [1, 0.3], np.stack([scan.truth()] * 2, -1)) < 1


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("factor", [2, 3])
def test_parallel_imaging(tmp_path, factor, separate):
    scan = Scan((32, 40, 1), coils=8)
    for y in range(40):
        onset, imaged, central = y / 4, y % factor == 0, 14 <= y < 26
        line = scan.line(y, head=in_plane(onset))
        if separate and central:  # of another brightness, and counted from its own first line
            scan.add(3j * scan.line(y), -1, y - 14, flags=flag("PARALLEL_CALIBRATION"))
        if imaged:
            both = flag("PARALLEL_CALIBRATION_AND_IMAGING") * (central and not separate)
            scan.add(line, onset, y, flags=both)
        elif central and not separate:
            scan.add(line, onset, y, flags=flag("PARALLEL_CALIBRATION"))
    assert error(corrected(scan, track_of(in_plane), tmp_path), scan.truth()) < 2.5


@pytest.mark.parametrize("axis", ["phase", "readout"])
def test_partial_fourier(tmp_path, axis):
    scan = Scan()
    for y in range(11 if axis == "phase" else 0, 32):
        onset, first = len(scan.readouts) / 4, 22 if axis == "readout" else 0
        scan.add(scan.line(y, head=in_plane(onset))[:, first:], onset, y, center_sample=32 - first)
    filled, zeros = (
        error(
            corrected(scan, track_of(in_plane), tmp_path, kspace_partial_fourier=way), scan.truth()
        )
        for way in ("phase", "zero")
    )
    assert filled < min(2, zeros / 2)


def test_a_noise_scan_quietens_a_noisy_coil_and_keeps_the_brightness(tmp_path):
    scan, rng = Scan((48, 48, 1), voxel=3).acquire(in_plane), np.random.default_rng(1)
    levels = np.c_[[0.005, 0.005, 0.005, 0.2]]
    for readout in scan.readouts:
        readout.data[:] += levels * (rng.normal(size=(4, 96, 2)) @ [1, 1j])
    plain = error(corrected(scan, track_of(in_plane), tmp_path), scan.truth())
    scan.add(levels * (rng.normal(size=(4, 512, 2)) @ [1, 1j]), flags=flag("NOISE_MEASUREMENT"))
    assert error(corrected(scan, track_of(in_plane), tmp_path), scan.truth()) < plain / 2


@pytest.mark.parametrize(
    ("scan", "times", "metadata", "message"),
    [
        (lambda: Scan().acquire(), TIMES[:400], {}, "do not cover the scan"),
        (lambda: Scan().acquire(), TIMES + 1, {}, "do not cover the scan"),
        (lambda: Scan().acquire(), TIMES, {"ScannerAxes": False}, "own axes"),
        (lambda: Scan().acquire(duration=0), TIMES, {}, "same time stamp"),
        (lambda: Scan(directions=np.zeros((3, 3))).acquire(), TIMES, {}, "no geometry"),
        (lambda: Scan(trajectory="spiral").acquire(), TIMES, {}, "spiral"),
        (lambda: Scan().acquire(lines=[(y, 0) for y in range(0, 32, 2)]), TIMES, {}, "calibration"),
    ],
)
def test_refusals_write_nothing(tmp_path, scan, times, metadata, message):
    with pytest.raises(InputError, match=message):
        run_step(scan(), track_of(lambda t: pose(), times), tmp_path, **metadata)
    assert not list((tmp_path / "out").iterdir())


def test_the_real_brain_is_restored(shared_data, tmp_path):
    def transform(function, array):
        return np.fft.fftshift(function(np.fft.ifftshift(array, (1, 2)), norm="ortho"), (1, 2))

    coils = transform(np.fft.ifft2, np.load(shared_data / "kspace" / "brain-8coil.npy"))
    states = [pose(), pose((2, -1.5, 0), (0, 0, 3)), pose((-1, 2.5, 0), (0, 0, -2))]
    spectra, middle = [], np.array([115, 90])
    for state in states:  # moved in the image by splines, with no Fourier theory
        back = np.linalg.inv(state)
        turn, shift = back[1::-1, 1::-1], back[1::-1, 3]
        moved = [
            ndimage.affine_transform(c, turn, middle - turn @ middle + shift, order=5)
            for c in coils
        ]
        spectra.append(transform(np.fft.fft2, moved))
    scan = Scan((180, 230, 1), 1.0, 8, 1, np.eye(3), (0, 0, 0))
    order = np.digitize(np.arange(230), [90, 125])
    for y, state in enumerate(order):
        scan.add(spectra[state][:, y], y / 10, y)
    track = Track.from_matrices(np.arange(230) / 10, np.array(states)[order])
    truth = np.linalg.norm(coils, axis=0).T[..., None]
    assert error(corrected(scan, None, tmp_path), truth) > 15
    assert error(corrected(scan, track, tmp_path), truth) < 2.5
