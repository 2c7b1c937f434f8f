"""A study whose jobs leave a trace in a folder, and can be made to wait or to break."""

import os
import time
from pathlib import Path

from exactgym.experiments.paper.study import Computation, Section
from exactgym.experiments.paper.verdicts import compare


def square(number, folder):
    folder = Path(folder)
    with (folder / "calls").open("a") as calls:
        calls.write(f"{number}\n")
    if number == 3:
        if (folder / "break").exists():
            raise RuntimeError("out of order")
        (folder / "worker").write_text(str(os.getppid()))
        while (folder / "wait").exists():
            time.sleep(0.02)
    return number**2


class Squares:
    def __init__(self, folder):
        self.folder, self.total = folder, "14"

    def jobs(self, full):
        return {number: Computation(square, (number, str(self.folder))) for number in (1, 2, 3)}

    def section(self, results, full):
        checks = [compare("total", self.total, sum(results.values()), "d")]
        return Section(title="Squares", checks=checks)

    @property
    def calls(self):
        return [int(line) for line in (self.folder / "calls").read_text().split()]
