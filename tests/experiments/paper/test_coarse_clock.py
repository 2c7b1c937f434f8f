import time

from exactgym.experiments.paper.studies import table2


def test_table_2_has_a_ratio_of_times_where_the_clock_did_not_tick(monkeypatch):
    monkeypatch.setattr(time, "process_time", lambda: 1.0)
    seconds = table2.time_partition("example_1")["seconds"]
    assert table2._race("", seconds, [table2.GridRun("linear", (2,), 0.0, 0.5)]).computed == "32"
