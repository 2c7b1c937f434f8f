import signal
import subprocess
import sys
import time

import numba
import pytest
import typer
from llvmlite.binding import ExecutionEngine

from exactgym._support.progress import track
from exactgym.cli import running
from exactgym.cli.running import working


@pytest.mark.timeout(60)
@pytest.mark.parametrize("terminal", ["0", "1"])
def test_a_long_loop_shows_its_progress_on_stderr(capsys, monkeypatch, terminal):
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(running, "_SECONDS_BETWEEN_LINES", 0.01)
    shown = ""
    with working():
        for step in track(range(3), "Counting [sheep]"):
            while step == 2 and "2/3" not in shown:
                time.sleep(0.05)
                out, err = capsys.readouterr()
                assert out == ""
                shown += err
    assert "Counting [sheep]" in shown


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.timeout(300)
def test_ctrl_c_ends_a_command_with_one_line_and_status_130(folder):
    (folder / "slow.py").write_text(
        "import time\ndef act(observation):\n    print('ready', flush=True)\n    time.sleep(999)\n"
    )
    command = [sys.executable, "-m", "exactgym", "score", "LOB-v0", "--agent", "slow:act"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "ready\n" in iter(process.stderr.readline, "")
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().splitlines()[-1:] == ["Interrupted."]
    assert process.returncode == 130


@pytest.mark.timeout(60)
def test_ctrl_c_is_not_lost_in_a_callback_of_the_compiler(monkeypatch):
    in_callback = ExecutionEngine._find_module_ptr

    def interrupted(*arguments):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return in_callback(*arguments)

    def compile_and_go_on():
        with working():
            numba.njit(lambda: 1)()
            while True:
                time.sleep(0.01)

    monkeypatch.setattr(ExecutionEngine, "_find_module_ptr", interrupted)
    with pytest.raises(typer.Exit) as stopped:
        compile_and_go_on()
    assert stopped.value.exit_code == 130
