"""Every estimator gives one result, whichever way it is run."""

import pickle
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import study

from kalmotion import interfaces, steps, tasks, workflows
from kalmotion.core.errors import InputError
from kalmotion.steps.declare import _DECLARED, declaration
from kalmotion.workflows.catalogue import graph_for
from kalmotion.workflows.delivery import files_in, products
from kalmotion.workflows.engines import load_engine, sbatch_args

WAYS = [("nipype", "Linear"), ("nipype", "MultiProc"), ("pydra", "debug"), ("pydra", "cf")]
KINDS = ["roi", "bold", "navigator", "tracker", "inertial", "fusion", "kspace", "kfcs"]


@pytest.fixture
def brains_found_once():
    """Here each way, with its own number of threads, must find the brain for itself."""


def inputs_of(kind, raw, derived):
    """The main input first."""
    scan = raw / "sourcedata/sub-scan/anat/sub-scan_T1w.h5"
    tracks = sorted(derived.glob("sub-scan/*/*desc-smoothed_timeseries.tsv"))
    return {
        "roi": {"image_file": raw / study.bold_path("run")},
        "bold": {"bold_file": raw / study.bold_path("run")},
        "navigator": {"navigator_files": [scan.with_name("sub-scan_navigator.nii.gz")]},
        "tracker": {"log_file": raw / study.log_path("scan"), "scan_file": scan},
        "inertial": {"log_file": raw / study.log_path("scan", "imu"), "scan_file": scan},
        "fusion": {"pose_files": tracks, "scan_file": scan},
        "kspace": {"kspace_file": scan, "pose_file": tracks[0]},
        "kfcs": {"kspace_file": next(raw.glob("sourcedata/sub-fast/func/*.h5"))},
    }[kind]


def contents(outputs):
    return {path.name: path.read_bytes() for path in products(outputs)}


def stamps(outputs):
    return {path: path.stat().st_mtime_ns for path in files_in(outputs)}


@pytest.mark.parametrize("kind", KINDS)
def test_function_and_engines_agree_and_a_second_run_is_cached(
    kind, everything, processed, tmp_path
):
    inputs = inputs_of(kind, everything, processed)
    (_, source), *others = inputs.items()
    call = getattr(workflows, f"run_{kind}")
    expected = contents(vars(call(source, tmp_path / "plain", num_threads=1, **dict(others))))
    assert expected
    for threads, (engine, plugin) in enumerate(WAYS, 1):
        execute, work_dir = load_engine(engine).execute, tmp_path / f"{engine} {plugin}"
        first = execute(graph_for(kind), inputs, work_dir, threads, plugin)
        assert contents(first) == expected, plugin
        made = stamps(first)
        assert stamps(execute(graph_for(kind), inputs, work_dir, 1, plugin)) == made, plugin


def test_every_step_is_listed():
    modules = [m.name for m in pkgutil.walk_packages(steps.__path__, "kalmotion.steps.")]
    for name in modules:
        import_module(name)
    ours = {step.name for f, step in _DECLARED.items() if f.__module__ in modules}
    assert ours == set(steps.__all__)


def test_every_step_that_reads_a_users_file_has_a_check():
    unchecked = {name for name in steps.__all__ if not declaration(getattr(steps, name)).checker}
    assert unchecked == {"compute_confounds", "export_transforms", "fit_mask"}  # which read results


@pytest.mark.parametrize("name", interfaces.__all__)
def test_interface_and_task_have_the_fields_of_their_step(name):
    from pydra.utils import get_fields

    interface, task = getattr(interfaces, name)(), getattr(tasks, name)
    step = task.step
    defaults = {spec.name: spec.default for spec in step.settings} | {"num_threads": 1}
    fields = {field.name: field.default for field in get_fields(task) if field.name != "function"}
    assert set(interface.inputs.trait_get()) == set(fields)
    assert set(fields) == {port.name for port in step.inputs} | set(defaults)
    assert interface.inputs.get_traitsfree() == defaults == {key: fields[key] for key in defaults}
    outputs = {field.name for field in get_fields(task.Outputs)}
    assert (
        set(interface.output_spec().trait_get()) == outputs == {p.name for p in step.node_outputs}
    )
    assert interface.memory_gb == task().memory_gb > 0
    assert pickle.loads(pickle.dumps(task)) is task
    assert type(pickle.loads(pickle.dumps(interface))) is type(interface)


@pytest.mark.parametrize("kind", KINDS)
def test_workflows_declare_threads_and_memory(kind):
    factory, graph = getattr(workflows, f"init_{kind}_wf"), graph_for(kind)
    workflow = factory(omp_nthreads=3, mem_gb=2.5)
    nodes = [workflow.get_node(node.name) for node in graph.nodes]
    assert {(node.n_procs, node.inputs.num_threads, node.mem_gb) for node in nodes} == {(3, 3, 2.5)}
    assert set(workflow.inputs.inputnode.trait_get()) == set(graph.inputs)
    sidecars = {name.replace("_file", "_sidecar") for name in graph.outputs}
    assert set(workflow.outputs.outputnode.trait_get()) == set(graph.outputs) | sidecars
    assert factory(engine="pydra", omp_nthreads=3)().num_threads == 3


def test_options_reach_the_nodes_and_unknown_ones_are_refused():
    workflow = workflows.init_bold_wf(method="volume", dummy_scans=2)
    assert workflow.inputs.track_slices.method == "volume"
    assert workflow.inputs.reconstruct_bold.dummy_scans == 2
    with pytest.raises(InputError, match="no option methdo"):
        workflows.init_bold_wf(methdo="volume")


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
@pytest.mark.parametrize("change", ["option", "log", "sidecar", "channels", "inherited", "code"])
def test_a_change_is_never_served_from_the_cache(engine, change, bids, tmp_path, monkeypatch):
    log, graph = study.write_marker(bids / study.log_path()), graph_for("tracker")
    top = study.write_json(bids / "task-rest_motion.json", Manufacturer="A")

    def run(graph):
        return stamps(load_engine(engine).execute(graph, {"log_file": log}, tmp_path / "work", 1))

    before = run(graph)
    if change == "option":
        graph = graph.configured({"log_start_s": -1.0})
    elif change == "code":
        monkeypatch.setattr("kalmotion.steps.fingerprint.package_digest", lambda: "edited")
    else:
        channels = log.with_name(log.name.replace("_motion", "_channels"))
        file, old, new = {
            "log": (log, "1", "2"),
            "sidecar": (study.sidecar(log), "-2", "-1"),
            "channels": (channels, "head", "brow"),
            "inherited": (top, "A", "B"),
        }[change]
        study.edit_unnoticed(file, old, new, every=change == "channels")
    assert not run(graph).items() & before.items()


@pytest.mark.parametrize(("engine", "plugin"), WAYS)
def test_a_refusal_comes_back_as_itself(engine, plugin, bids, tmp_path):
    log = study.write_marker(bids / study.log_path())
    study.sidecar(log).write_text("{,}")
    with pytest.raises(InputError, match=r"motion\.json"):
        load_engine(engine).execute(graph_for("tracker"), {"log_file": log}, tmp_path, 1, plugin)


def test_a_users_pipeline_keeps_sidecars_and_runs_under_forkserver(bids, tmp_path, monkeypatch):
    from nipype import Node, Workflow

    monkeypatch.chdir(bids)
    log = study.write_marker(Path(study.log_path()))  # relative, as people give them
    pipeline = Workflow("mine", base_dir=tmp_path)
    smooth = Node(interfaces.SmoothLog(log_file=log), "smooth")
    correct = Node(
        interfaces.CorrectKspace(kspace_file=study.write_scan(Path("x_T1w.h5"))), "correct"
    )
    pipeline.connect(smooth, "smoothed_file", correct, "pose_file")
    pipeline.config["execution"]["poll_sleep_duration"] = 0.1
    done = pipeline.run("MultiProc", {"mp_context": "forkserver", "n_procs": 1})
    (outputs,) = [node.result.outputs for node in done.nodes if node.name == "correct"]
    assert study.sidecar(Path(outputs.corrected_file)).exists()


def test_slurm_is_asked_for_a_jobs_needs_unless_the_user_states_them():
    assert (
        sbatch_args(4, 1.5, {"sbatch_args": "-p long"}) == "-p long --cpus-per-task=4 --mem=1536M"
    )
    assert sbatch_args(4, 1.5, {"sbatch_args": "-c 2 --mem-per-cpu=1G"}) == "-c 2 --mem-per-cpu=1G"


def test_imports_load_no_engine_and_switch_telemetry_off(monkeypatch):
    monkeypatch.delenv("NO_ET", raising=False)
    script = """
import os, sys
import kalmotion, kalmotion.workflows, kalmotion.interfaces, kalmotion.tasks
from kalmotion.cli.parser import build_parser
import kalmotion.cli.app
build_parser()
heavy = set("nipype pydra matplotlib bids templateflow h5py finufft pywt nilearn".split())
print(sorted(heavy & set(sys.modules)), os.environ.get("NO_ET"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[] 1"
