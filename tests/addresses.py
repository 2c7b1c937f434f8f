import socket

import pytest


@pytest.fixture
def own_address():
    """A scheduler's address for a command that must never use it: a port that the test holds."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"
