import os
import signal

import pytest
from hypothesis import settings

# Tests run side by side, one to a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def solution_cache(tmp_path_factory):
    """Keep the tests away from the user's own cache of solutions."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EXACTGYM_CACHE", str(tmp_path_factory.mktemp("solutions")))
        yield


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_heard():
    """A shell starts its background jobs with Ctrl-C ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def lettering(monkeypatch):
    """Each line of text that matplotlib paints, and not as a formula, with its place (x, y)."""
    from matplotlib.backends.backend_agg import RendererAgg

    painted, paint = {}, RendererAgg.draw_text

    def noting(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        if not ismath:
            painted[text] = x, y
        paint(self, gc, x, y, text, prop, angle, ismath, mtext)

    monkeypatch.setattr(RendererAgg, "draw_text", noting)
    return painted


@pytest.fixture
def cluster(tmp_path):
    """A real Dask scheduler and two workers, on loopback ports of their own."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path / "dask"),
    ) as running:
        yield running
