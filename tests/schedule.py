"""The order of the tests, and how they are shared between the workers of ``scripts/test``."""

import pytest

# One worker runs the whole of such a folder, so that its kernels are compiled, and its session
# fixtures built, only once. Elsewhere a worker takes one file at a time.
TOGETHER = (
    "tests/bold/",
    "tests/tracker/",
    "tests/inertial/",
    "tests/kfcs/",
    "tests/navigator/",
    "tests/roi/",
    "tests/report/",
)
# The estimators come first, as the rest needs their kernels. Then come the longest, so that no
# worker is left with a long file when the others have finished.
FIRST = (
    *TOGETHER,
    "tests/test_docs.py",
    "tests/workflows/",
    "tests/test_tutorial.py",
    "tests/kspace/",
    "tests/steps/",
    "tests/cli/",
    "tests/live/",
    "tests/gain/",
)


def pytest_collection_modifyitems(items):
    def rank(item):
        return next((n for n, path in enumerate(FIRST) if item.nodeid.startswith(path)), len(FIRST))

    items.sort(key=rank)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    from xdist.scheduler import LoadFileScheduling

    class ByFolderOrFile(LoadFileScheduling):
        def _split_scope(self, nodeid):
            return next(filter(nodeid.startswith, TOGETHER), nodeid.partition("::")[0])

    if config.getvalue("dist") != "loadfile":
        return None
    config.option.loadscopereorder = False  # or files with few tests, however slow, would come last
    return ByFolderOrFile(config, log)
