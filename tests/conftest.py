import gc
import os
import sys

import pytest

# Tests run side by side, so a thread that waits must give up its core.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    # xdist would leave files of few tests to the end, and the slowest is one of those.
    config.option.loadscopereorder = False


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """The tables of the fast level go here, and not into the user's home. xdist's workers share them."""
    own = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "XDG_CACHE_HOME", str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache")
        )
        yield


@pytest.fixture(autouse=True)
def no_scratch_files_of_pyscf():
    """Each mean field that a test makes would leave one open."""
    if "pyscf.scf.hf" in sys.modules:
        sys.modules["pyscf.scf.hf"].MUTE_CHKFILE = True


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """A test that turns every warning into an error must not answer for the garbage of those before it."""
    if any("error" in mark.args for mark in item.iter_markers("filterwarnings")):
        gc.collect()
    return (yield)
