import sys

import pytest

from tests.addresses import own_address as own_address
from tests.installs.harness import copy_of_the_source, run


@pytest.fixture(scope="session")
def distributions(tmp_path_factory):
    """The folder of the sdist and of the wheel that is built from it."""
    source = copy_of_the_source(tmp_path_factory.mktemp("source"))
    run(sys.executable, "-m", "build", "--installer", "uv", cwd=source)
    return source / "dist"


@pytest.fixture(scope="session")
def wheel(distributions):
    [path] = distributions.glob("*.whl")
    return path


@pytest.fixture(scope="session")
def sdist(distributions):
    [path] = distributions.glob("*.tar.gz")
    return path
