"""From ISMRMRD files to NIfTI series."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmotion.core.errors import InputError
from kalmotion.core.kspace.coils import centred_fft, centred_ifft, resize
from kalmotion.core.kspace.readouts import Encoding, KSpace, Layout, Lines
from kalmotion.core.parallel import thread_limit
from kalmotion.core.poses import to_matrices
from kalmotion.io.kfcs_model import write_model
from kalmotion.io.mrd import write_kspace
from kalmotion.kfcs import KfcsOptions, line_masks, point_masks, reconstruct_scan
from kalmotion.kfcs.published import train_model
from kalmotion.kfcs.timing import scan_timing
from kalmotion.simulate.kfcs import as_scan, coil_kspace, error_percent
from kalmotion.steps.kfcs import check_reconstruct_series, reconstruct_series
from kalmotion.workflows.catalogue import graph_for
from kalmotion.workflows.direct import run_graph

AFFINE = to_matrices([5, -8, 20, 0.2, -0.1, 0.3]) @ np.diag([3, 3.5, 5, 1])
TIMES = 1.5 * np.arange(8)[:, None] + [0.5, 0, 1]
MASKS = line_masks(8, 36, 14, centre=4)


@pytest.fixture
def images(beating):
    return np.stack([beating[:8], beating[6:, ::-1], beating[3:11, :, ::-1]], axis=1)


@pytest.fixture
def scan(images):
    return as_scan(coil_kspace(images, 2), MASKS, AFFINE, TIMES)


def error_of(series, images):
    return error_percent(series[..., 2:], images.transpose(2, 3, 1, 0)[..., 2:])


def subset(scan, rows):
    return KSpace(replace(scan.layout, lines=scan.layout.lines[rows]), scan.samples[rows])


def test_slices_keep_their_place_and_time(scan, images, tmp_path):
    source = write_kspace(tmp_path / "sub-1_task-x_bold.h5", scan)
    source.with_suffix(".json").write_text('{"FlipAngle": 70, "RepetitionTime": 3}')
    graph = graph_for("kfcs", kfcs_backward=True)
    outputs = run_graph(graph, {"kspace_file": source}, tmp_path / "out")
    assert outputs["series_file"].name == "sub-1_task-x_desc-kfcs_bold.nii.gz"
    for path in outputs.values():
        image = nib.load(path)
        assert_allclose(image.affine, AFFINE, atol=1e-3)
        assert image.header.get_zooms()[3] == 1.5
        assert error_of(image.get_fdata(), images) < 7
    sidecar = json.loads((tmp_path / "out/sub-1_task-x_desc-kfcs_bold.json").read_text())
    assert (sidecar["RepetitionTime"], sidecar["SliceTiming"]) == (1.5, [0.5, 0, 1])
    assert sidecar["FlipAngle"] == 70
    assert sidecar["Warnings"] == check_reconstruct_series(source)
    assert "RepetitionTime is 3 s" in sidecar["Warnings"][0]


@pytest.mark.parametrize("coils", [2, 12])
def test_neither_threads_nor_later_frames_matter(images, coils):
    scan = as_scan(coil_kspace(images, 4), MASKS, AFFINE, TIMES)
    options = KfcsOptions(kfcs_coils=coils)
    with thread_limit(1):
        whole = reconstruct_scan(scan, options=options).causal
    with thread_limit(3):
        start = reconstruct_scan(subset(scan, scan.layout.lines.frames < 5), options=options).causal
    assert_array_equal(start, whole[..., :5])


def test_oversampled_readout_repeated_lines_and_correlated_noise(scan, images):
    wide = centred_fft(resize(centred_ifft(scan.samples, 1), (80,)), 1)
    sizes, rng = scan.layout.encoding, np.random.default_rng(0)
    encoding = replace(sizes, shape=(80, 36, 1), fov_mm=(240, *sizes.fov_mm[1:]))
    noise = np.array([[1, 0.1], [0.1, 1.2]]) @ (rng.normal(size=(2, 5000, 2)) @ [1, 1j])
    doubled = subset(
        KSpace(replace(scan.layout, encoding=encoding, echo=np.ones(80, bool)), wide),
        np.r_[: len(wide), : len(wide) : 3],
    )
    assert error_of(reconstruct_scan(doubled).causal, images) < 7
    assert error_of(reconstruct_scan(replace(doubled, noise=noise)).causal, images) < 12


def test_a_3d_scan(beating):
    truth = beating[:6, None, 4:36, 2:34] * np.linspace(1, 2, 5)[:, None, None]  # t, x, y, z
    frame, y, z = np.nonzero(point_masks(6, (32, 32), 400))
    shape, samples = (5, 32, 32), centred_fft(truth, 3)[frame, :, y, z][:, None]
    lines, encoding = Lines.of(y, z=z, frames=frame), Encoding(shape, shape, shape, shape)
    layout = Layout(encoding, lines, 1, np.eye(4)[None], np.ones(5, bool))
    found = reconstruct_scan(KSpace(layout, samples)).causal
    assert error_percent(found, np.moveaxis(truth, 0, -1)) < 5


def test_calibration_lines_before_the_series_give_the_maps(images):
    masks = np.tile(np.arange(36) % 2 == 0, (8, 1))
    masks[0] = np.abs(np.arange(36) - 18) < 8
    scan = as_scan(coil_kspace(images, 6), masks, AFFINE, TIMES)
    lines = scan.layout.lines
    first = lines.frames == 0
    lines = replace(lines, frames=(lines.frames - 1).clip(0), imaging=~first, calibration=first)
    found = reconstruct_scan(replace(scan, layout=replace(scan.layout, lines=lines))).causal
    assert error_of(found, images[1:]) < 10


def test_a_model_selects_the_published_filter(beating, scan, tmp_path):
    truth = beating[:8, None, 12:28, 8:24]
    single = as_scan(centred_fft(truth[:, :, None]), line_masks(8, 16, 10), AFFINE, TIMES[:, :1])
    model = write_model(tmp_path / "model.json", train_model(truth[:, 0], 1.0))
    source = write_kspace(tmp_path / "sub-a_cine.h5", single)
    result = reconstruct_series(source, model, out_dir=tmp_path)
    assert error_of(nib.load(result.series_file).get_fdata(), truth) < 6
    assert "published" in (tmp_path / "sub-a_desc-kfcs_cine.json").read_text()
    with pytest.raises(InputError, match=r"b_cine\.h5.*model is for \(16, 16\)"):
        check_reconstruct_series(write_kspace(tmp_path / "b_cine.h5", scan), model)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("missing", "frame 3 is empty"), (0, "frame 3 of slice 0 is empty"), (np.nan, "finite")],
)
def test_a_bad_frame_writes_nothing(scan, tmp_path, fault, message):
    third = scan.layout.lines.frames == 3
    if fault == "missing":
        scan = subset(scan, ~third)
    else:
        scan.samples[third] = fault
    with pytest.raises(InputError, match=rf"a_cine\.h5.*{message}"):
        reconstruct_series(write_kspace(tmp_path / "sub-a_cine.h5", scan), out_dir=tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize(
    ("times", "keys", "warning"),
    [
        (TIMES + (np.arange(8) > 0)[:, None], {"VolumeTiming", "SliceTiming"}, ""),
        (TIMES[:, 1:2] + np.array([0, 3e-4, 6e-4]), {"RepetitionTime"}, "interleaved"),
        (TIMES[:, 1:2] + np.array([0, 20, 40]), {"RepetitionTime"}, "overlap"),
        (0 * TIMES, set(), "do not rise"),
    ],
)
def test_timing_is_never_guessed(times, keys, warning):
    timing, warnings = scan_timing(as_scan(np.ones((8, 3, 1, 8, 36)), MASKS, AFFINE, times).layout)
    assert set(timing) - {"SliceEncodingDirection"} == keys
    assert len(warnings) == bool(warning) and warning in "".join(warnings)


@pytest.mark.parametrize("name", ["epi.dat", "epi.h5"])
def test_siemens_epi_is_upright_and_its_sign_is_recorded(shared_data, tmp_path, name):
    """The phantom's air gap, and so its flat liquid level, lies at the anterior edge."""
    source = tmp_path / f"sub-1_task-x_bold{name[3:]}"
    source.symlink_to(shared_data / "siemens" / name)
    images = {}
    for sign in "vendor", "standard":
        options = KfcsOptions(kspace_sign=sign)
        path = reconstruct_series(source, out_dir=tmp_path / sign, options=options).series_file
        sidecar = json.loads(path.with_name("sub-1_task-x_desc-kfcs_bold.json").read_text())
        assert sidecar["SamplesConjugated"] is (sign == "vendor")
        assert sidecar["RampRegridded"] and sidecar["GhostCorrected"]
        images[sign] = nib.as_closest_canonical(nib.load(path)).get_fdata()[..., 0, 0]
    widths = (images["vendor"] > 0.3 * images["vendor"].max()).sum(axis=0)
    widths = widths[widths > 0.2 * widths.max()]
    assert widths[-3:].mean() > widths[:3].mean()  # flat at the front, and round at the back
    mirrored = np.roll(images["standard"][::-1, ::-1], (-1, -1), (0, 1))
    assert np.corrcoef(mirrored.ravel(), images["vendor"].ravel())[0, 1] > 0.8
