import os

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
