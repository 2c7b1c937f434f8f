"""What was read from a user's data, and what was skipped and why."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from exactgym._support.formatting import counted


@dataclass
class Account:
    """It is filled in as the data are read. `report` is for people, `to_dict` for programs."""

    tables: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def skip(self, count: int | np.integer, unit: str, reason: str, first: str = "") -> None:
        """Count rows, days or periods that were left out. `first` says where the first one is."""
        if count:
            self.skipped.append({"count": int(count), "unit": unit, "why": reason, "first": first})

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def skips(self) -> list[str]:
        return [
            f"{counted(each['count'], each['unit'])} {each['why']}"
            + (f" (first: {each['first']})" if each["first"] else "")
            for each in self.skipped
        ]

    def skipped_sentence(self) -> str:
        return f"Skipped: {'; '.join(self.skips())}." if self.skipped else ""

    def report(self, findings: list[tuple[str, str]]) -> str:
        """Labelled lines: what was read and skipped, then these, then the notes."""
        lines = []
        for table in self.tables:
            lines.append(
                ("read", f"{table['name']}: {counted(table['rows'], 'row')}; {table['form']}")
            )
            lines += [("", f"times from {table['time']}"), ("", f"values from {table['values']}")]
            lines += [("", row) for row in table.get("first", ())]
        lines += [("skipped", text) for text in self.skips() or ["nothing"]]
        lines += [*findings, *(("note", text) for text in self.notes)]
        return "\n".join(f"{label:9}  {text}" for label, text in lines)

    def to_dict(self) -> dict[str, Any]:
        return {"read": self.tables, "skipped": self.skipped, "notes": self.notes}
