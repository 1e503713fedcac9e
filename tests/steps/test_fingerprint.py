"""Keys change with every byte of an input, and with nothing else."""

import json

import numpy as np

from kalmotion import Track, write_track
from kalmotion.steps import fingerprint as keys
from kalmotion.steps.bold.loading import load_slice_track


def test_a_key_sees_every_piece_of_a_file_and_their_order(tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_PIECE_BYTES", 4)
    path = tmp_path / "a.nii"
    contents = [b"aaaabbbbcc", b"bbbbaaaacc", b"aaaabbbbcd", b"aaaabbbdcc", b"aaaabbbb", b""]
    found = set()
    for content in contents:
        path.write_bytes(content)
        (key,) = {keys.fingerprint("step", {"file": path}, threads) for threads in (1, 3)}
        found.add(key)
    assert len(found) == len(contents)


def test_a_pose_table_is_read_anew_when_it_or_its_sidecar_changes(tmp_path):
    columns = {"volume": np.array([0, 0, 1, 1]), "slice": np.array([0, 1, 0, 1])}
    path = tmp_path / "sub-01_desc-slicemotion_timeseries.tsv"
    for shift in (1.0, 2.0):
        track = Track(np.arange(4.0), np.full((4, 6), shift), np.zeros(3), None, columns)
        write_track(path, track, method="smoother")
        load_slice_track(path).parameters[:] = 0
        assert (load_slice_track(path).parameters == shift).all()
    sidecar = json.loads(path.with_suffix(".json").read_text())
    sidecar["trans_x"]["Units"] = "m"
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    assert (load_slice_track(path).parameters[:, 0] == 2000).all()
