"""A cached kernel must never outlive an edit of what was compiled into it."""

import subprocess
import sys

HEAD = "from kalmotion.core.parallel import kernel\n"
FILES = {
    "__init__.py": "",
    "constants.py": "GAIN = 2\n",
    "inner.py": HEAD + "from demo.constants import GAIN\n@kernel\ndef scale(x): return GAIN * x\n",
    "outer.py": HEAD + "from demo import (\n inner,\n)\n@kernel\ndef f(x): return inner.scale(x)\n",
    "unrelated.py": "",
}


def write_package(folder):
    folder.mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder


def test_loading_ahead_takes_what_is_cached_and_never_compiles(tmp_path):
    def loaded():
        code = "from kalmotion.core.parallel import load_kernels; from demo.inner import scale"
        code += "; load_kernels('demo'); print(len(scale.signatures)); scale(1)"
        return int(subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path))

    write_package(tmp_path / "demo")
    assert [loaded(), loaded()] == [0, 1]


def test_a_kernel_is_compiled_again_after_an_edit_two_imports_away_and_only_then(tmp_path):
    def result_and_cache_hits():
        code = "from demo.outer import f; print(f(10), sum(f.stats.cache_hits.values()))"
        printed = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path)
        return tuple(map(int, printed.split()))

    package = write_package(tmp_path / "demo")
    assert result_and_cache_hits() == (20, 0)
    (package / "unrelated.py").write_text("OTHER = 1\n")
    assert result_and_cache_hits() == (20, 1)
    (package / "constants.py").write_text("GAIN = 3\n")
    assert result_and_cache_hits() == (30, 0)
