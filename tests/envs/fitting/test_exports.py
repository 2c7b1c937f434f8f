"""Vendors' layouts are read rightly, or refused with advice that works."""

import json
import lzma
import multiprocessing
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from xopen import xopen

import exactgym
from exactgym.envs.fitting.fit import fitter_for
from exactgym.envs.fitting.options import as_duration
from exactgym.envs.fitting.tables import sources
from exactgym.experiments.replay import _read
from tests.envs.fitting import data

HOUR = timedelta(hours=1)
START = datetime(2024, 6, 10)
PRICES = np.random.default_rng(1).integers(100, 9000, (14, 24)) / 100
PRICES[:, 3:6] = PRICES[:, [2]]


def prices(header, row, parts=1, values=PRICES, start=START):
    """Each hour is in so many rows. `t` is a row's start, and `end` its end."""
    rows = [header]
    for i, price in enumerate(np.repeat(values, parts).tolist()):
        t = start + i * HOUR / parts
        cells = {"t": t, "end": t + HOUR / parts, "p": price, "i": i, "he": t.hour + 1}
        cells |= {"part": i % parts + 1, "slot": i % (24 * parts) + 1, "noise": i * 7919 % 13}
        cells |= {"drifted": t - timedelta(milliseconds=5 * (i % 3)), "fixed": round(price * 1e9)}
        cells |= {"behind": t - timedelta(milliseconds=5), "india": t + 3.5 * HOUR}
        rows.append(row.format(**cells, early=t - HOUR, utc=t - 2 * HOUR))
    return "\n".join(rows) + "\n"


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def fit_prices(source, **options):
    return exactgym.fit("Battery-v0", source, **{"levels": 1} | options)


def check_prices(fitted):
    assert np.ravel(fitted.arguments["prices"]) == pytest.approx(PRICES.mean(axis=0), rel=1e-5)
    assert fitted.to_dict()["data"]["first"] == "2024-06-10"


PLAIN = prices("time,price", "{t},{p}")
BERLIN = {"timezone": "Europe/Berlin"}
READ = {
    "an offset in the header": (prices("time (UTC+01:00),price", "{early},{p}"), BERLIN),
    "a bare offset in the header": (prices("time (+01:00),price", "{early},{p}"), BERLIN),
    "a zone within a word": (prices("HourUTC,HourDK,Price", "{utc},{t},{p}"), BERLIN),
    "a column of zones": (prices("Datum,von,Zeitzone,Preis", "{utc:%F,%R},UTC,{p}"), BERLIN),
    "the market's own abbreviation": (
        prices("time (CST),price", "{t},{p}"),
        {"timezone": "Asia/Shanghai"},
    ),
    "an hour in the date's cell": (prices("time,price", "{t:%F} HE{he},{p}"), {}),
    "drifting times": (prices("time,price", "{drifted},{p}"), {}),
    "a range of hours": (prices("Date,Hours,SE3", "{t:%d-%m-%Y},{t:%H} - {end:%H},{p}"), {}),
    "a range of clocks": (prices("Date,Period,SE3", "{t:%F},{t:%H:%M}-{end:%H:%M},{p}", 4), {}),
    "a range of times": (prices("MTU,Price", "{t:%d.%m.%Y %R} - {end:%d.%m.%Y %R},{p}"), {}),
    "hours and intervals": (
        prices(
            "Delivery Date,Delivery Hour,Delivery Interval,Settlement Point Price",
            "{t:%m/%d/%Y},{he},{part},{p}",
            4,
        ),
        {},
    ),
    "hour ending": (prices("Date,HourEnding,LMP", "{t:%F},{he:02}:00,{p}"), {}),
    "half hours": (prices("SettlementDate,SettlementPeriod,Price", "{t:%F},{slot},{p}", 2), {}),
    "start and end": (prices("End,Start,price", "{end},{t},{p}"), {}),
    "a zone in words": (
        prices("time,price", "{t:%a %b %d %Y %T} GMT+0200 (Central European Summer Time),{p}"),
        BERLIN,
    ),
    "times that all drift alike": (prices("time,price", "{behind},{p}"), {}),
    "a period's last second": (prices("time,price", "{t:%F %H}:59:59,{p}"), {}),
    "a period's last millisecond": (prices("time,price", "{t:%F %H}:59:59.999,{p}"), {}),
    "settlement dates that fill days as starts": (prices("Settlement Date,price", "{t},{p}"), {}),
    "half hours by that name": (prices("Date,Half hour,price", "{t:%F},{slot},{p}", 2), {}),
    "a column of offsets": (
        prices("time,offset,price", "{utc},+00:00,{p}", 1, PRICES[:7])
        + prices("", "{early},+01:00,{p}", 1, PRICES[7:], START + 7 * 24 * HOUR),
        BERLIN,
    ),
    "UTC beside the local offset": (prices("time UTC,offset,price", "{utc},+02:00,{p}"), BERLIN),
    "a stray quote in each day": (
        prices("time,price,note", "{t},{p},x").replace("5,x", '5,"x'),
        {},
    ),
    "a stray quote in the title": ('"Prices of June\n' + PLAIN, {}),
    "line breaks in a cell": (prices("note,time,price", '"a, b\nc",{t},{p}'), {}),
    "euro signs in UTF-8": (prices("Zeit;Preis", "{t:%d}. Juni {t:%Y %R} Uhr;{p} €"), {}),
    "xz": (lzma.compress(PLAIN.encode()), {}),
}


@pytest.mark.parametrize("form", READ)
def test_prices_with_one_reading_are_read(write, form):
    content, options = READ[form]
    check_prices(fit_prices(write(content), **options))


def test_compression_is_known_by_content_and_not_by_name(write, tmp_path):
    with xopen(tmp_path / "prices.zst", "w", threads=0) as file:
        file.write(PLAIN)
    check_prices(fit_prices((tmp_path / "prices.zst").rename(tmp_path / "prices.csv")))
    check_prices(fit_prices(write(PLAIN, "unpacked.csv.gz")))


CURVE = "".join(it for it in PLAIN.splitlines(True) if it[11:13] not in ("03", "04", "05"))
RUSSIAN = prices("Дата;Объём;Цена", "{t};{noise};{p}").encode("cp1251")
ASKED = {
    "a version beside the price": (
        prices("Eastern Date Hour,DAM Zonal LBMP,DAM Zonal Price Version", "{t},{p},1"),
        {},
        "--column",
        {"column": "LBMP"},
    ),
    "a code that is named like a price": (
        prices("time,DE-LU,PriceArea", "{t},{p},{noise}"),
        {},
        "--column",
        {"column": "DE-LU"},
    ),
    "a volume": (
        prices("time,Volume (MWh),DE-LU (EUR)", "{t},{noise},{p}"),
        {},
        "--column",
        {"column": "EUR"},
    ),
    "a constant": (
        prices("time,price cap,SE3", "{t},4000,{p}"),
        {},
        "is constant.*--column",
        {"column": "SE3"},
    ),
    "a counter": (
        prices("time,price row,SE3", "{t},{i},{p}"),
        {},
        "runs one way.*--column",
        {"column": "SE3"},
    ),
    "named ends": (prices("Interval End,Price", "{end},{p}"), {}, "--stamps", {"stamps": "end"}),
    "settlement dates that fill days as ends": (
        prices("Settlement Date,Price", "{end},{p}"),
        {},
        "--stamps",
        {"stamps": "end"},
    ),
    "ends in one word, from a midnight": (
        prices("ENDTIME,Price\n2024-06-10 00:00:00,1", "{end},{p}"),
        {},
        "--stamps",
        {"stamps": "end"},
    ),
    "an offset in the title": (
        prices("Time zone: UTC+1\ntime,price", "{early},{p}"),
        BERLIN,
        "--file-timezone Etc/GMT-1",
        {"file_timezone": "Etc/GMT-1"},
    ),
    "a zone in the cells": (
        prices("time,price", "{india} IST,{p}"),
        BERLIN,
        "--file-timezone Asia/Kolkata",
        {"file_timezone": "Asia/Kolkata"},
    ),
    "bare ends": (
        prices("time,RRP", "{end:%Y/%m/%d %T},{p}", 2),
        {},
        "--stamps",
        {"stamps": "end"},
    ),
    "another zone": (
        prices("time (WET),price", "{early},{p}"),
        BERLIN,
        "--file-timezone Europe/London",
        {"file_timezone": "Europe/London"},
    ),
    "a zone in the title": (
        prices("All times are in UTC\ntime,price", "{utc},{p}"),
        BERLIN,
        "--file-timezone UTC",
        {"file_timezone": "UTC"},
    ),
    "a day that ends at its own 00:00": (
        prices("date,hour ending,price", "{t:%F},{end:%R},{p}"),
        {},
        "--stamps",
        {"stamps": "end"},
    ),
    "a curve without repeats": (CURVE, {}, "--absent previous", {"absent": "previous"}),
    "fixed-point prices": (
        prices("time,price", "{t},{fixed}"),
        {},
        "--price-scale",
        {"price_scale": 1e-9},
    ),
    "an unusual date": (
        prices("time,price", "{t:%Hh/%j/%Y},{p}"),
        {},
        "--date-format",
        {"date_format": "%Hh/%j/%Y"},
    ),
    "Windows-1251": (RUSSIAN, {"column": "Цена"}, "--encoding", {"encoding": "cp1251"}),
}


@pytest.mark.parametrize("form", ASKED)
def test_prices_with_two_readings_are_refused_and_the_advice_works(write, form):
    content, given, message, advice = ASKED[form]
    with pytest.raises(exactgym.InputError, match=message):
        fit_prices(write(content), **given)
    check_prices(fit_prices(write(content), **given, **advice))


@pytest.mark.parametrize(
    "form",
    [
        "named ends",
        "a curve without repeats",
        "fixed-point prices",
        "an unusual date",
        "Windows-1251",
    ],
)
def test_a_task_file_remembers_how_to_read_for_a_replay(write, tmp_path, form):
    content, given, _, advice = ASKED[form]
    fit_prices(write(content), **given, **advice).save(path := tmp_path / "task.json")
    assert json.loads(path.read_text())["version"] == 2
    task = exactgym.FittedTask.load(path)
    periods, _ = _read(
        fitter_for(task.id, task.arguments), write(content), as_duration("1h"), {}, task._origin
    )
    assert periods.values.reshape(14, 24) == pytest.approx(PRICES)


def test_a_task_that_needs_no_new_option_stays_at_version_1(write):
    assert fit_prices(write(PLAIN)).to_dict()["version"] == 1


def test_ends_are_moved_back_where_hours_give_way_to_quarters(write):
    hours = prices("Interval End,Price", "{end},{p}", 1, PRICES[:12])
    quarters = prices("", "{end},{p}", 4, PRICES[12:], START + 12 * 24 * HOUR)
    check_prices(fit_prices(write(hours + quarters), stamps="end"))


def test_the_report_begins_with_what_was_read(write):
    report = str(fit_prices(write(prices("time,load,price", "{t},{noise},{p}")), **BERLIN))
    top = [line[11:] for line in report.splitlines()[:5]]
    assert top[1].startswith("times from 'time' in Europe/Berlin, 2024-06-10 to")
    assert top[2] == "values from 'price'"
    assert top[4] == f"2024-06-10 01:00:00: {PRICES[0, 1]:g}"
    assert "'price' was preferred to 'load'" in report


def test_days_of_zeros_are_not_prices(write):
    fitted = fit_prices(
        write(prices("time,price", "{t},{p}", 1, np.vstack([PRICES, 0 * PRICES[:2]])))
    )
    check_prices(fitted)
    assert "2 days with only zeros" in str(fitted)


def test_a_mark_for_a_missing_price_is_noted(write):
    content = PLAIN.replace(f"00:00,{PRICES[0, 0]}", "00:00,-9999", 1)
    assert "if -9999 stands for a missing one" in str(fit_prices(write(content)))


def test_a_repeated_hour_that_the_data_lack_is_noted(write):
    content = prices("time,price", "{t},{p}", start=datetime(2024, 10, 20))
    assert "changed on 2024-10-27, but the data lack" in str(fit_prices(write(content), **BERLIN))


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"sheet": "DE"}, "--sheet was not used"),
        ({"file_timezone": "UTC"}, "timezone was not used"),
    ],
)
def test_an_option_that_does_nothing_is_noted(write, options, note):
    assert note in str(fit_prices(write(prices("time,price", "{t}+02:00,{p}")), **options))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["Dänemark [€/MWh]", "Prix à l’été"])
def test_a_name_keeps_its_letters_in_unicode_and_windows_1252(write, encoding, name):
    for padding in ("", "\n"):  # An even number of bytes could be UTF-16.
        content = (prices(f"time;{name}", "{t};{p}") + padding).encode(encoding)
        assert fit_prices(write(content)).to_dict()["data"]["column"] == name


DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(60)]
SOLD = np.random.default_rng(2).integers(1, 30, 60).tolist()


def sales(header, row, days=DAYS):
    rows = (
        row.format(d=d, n=n, more=n + 5, i=i)
        for i, (d, n) in enumerate(zip(days, SOLD, strict=False))
    )
    return "\n".join([header, *rows, ""])


def demand(source, **options):
    return exactgym.fit("Inventory-v0", source, levels=1, **options).arguments["demand"]


MEAN = pytest.approx([np.mean(SOLD)], rel=1e-5)


def test_totals_beside_a_date_are_not_sales(write):
    content = sales("date,item,quantity", "{d:%m/%d/%Y},A,{n}\n{d:%m/%d/%Y} Total,,{n}")
    assert demand(write(content)) == MEAN


@pytest.mark.parametrize(
    "content",
    [
        sales("date,item,quantity", "{d},A,{n}\n{d},B,5\n{d},Everything,{more}"),
        sales("date,item,quantity", "{d},A,{n}") + f"{DAYS[-1]},Grand Total,{sum(SOLD)}\n",
        sales("date,item,quantity", "{d},A,{n}") + f"{DAYS[-1]},Yhteensä,{sum(SOLD)}\n",
        sales("date,item,quantity", "{d},A,{n}") + f"{DAYS[30]},Total:,{sum(SOLD[:31])}\n",
        sales("date,item,quantity", "{d},A,{n}\n{d},B,0")
        + "".join(f"{DAYS[i + 9]},,{sum(SOLD[i : i + 10])}\n" for i in range(0, 60, 10)),
    ],
    ids=["daily", "once", "in any language", "midway", "every ten days"],
)
def test_totals_among_the_items_are_refused(write, content):
    with pytest.raises(exactgym.InputError, match=r"total.*--where"):
        demand(write(content))
    assert demand(write(content), where={"item": "A"}) == MEAN


def test_negative_sales_are_not_returns(write):
    path = write(sales("date,quantity", "{d},-{n}") + f"{DAYS[9]},500\n")  # With one delivery.
    with pytest.raises(exactgym.InputError, match=r"frame\['quantity'\] \*= -1"):
        demand(path)
    frame = pd.read_csv(path)
    frame["quantity"] *= -1
    assert demand(frame) == MEAN


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("End of day,quantity", "{d} 18:00,{n}", {}),
        ("date,units per hour", "{d},{n}", {}),
        ("date,hours", "{d},{n}", {"column": "hours"}),
    ],
)
def test_daily_sales_are_read_whatever_their_names_say_of_hours(write, header, row, options):
    assert demand(write(sales(header, row)), **options) == MEAN


def test_dates_in_both_orders_are_refused():
    days = [day + timedelta(shift) for shift in (0, 60, 120) for day in DAYS]
    dates = [f"{day:%m/%d/%Y}" if day.month == 3 else f"{day:%d/%m/%Y}" for day in days]
    with pytest.raises(exactgym.InputError, match="both orders occur"):
        demand({"date": dates, "units": SOLD * 3})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["ÅÄÖ", "Größe €"])
def test_an_accented_item_is_found_in_a_short_file(write, encoding, name):
    content = sales("date;item;qty", f"{{d}};{name};{{n}}", DAYS[:10]).encode(encoding)
    assert demand(write(content), where={"item": name}) == pytest.approx([np.mean(SOLD[:10])])


def test_no_row_of_an_item_is_lost_where_encodings_are_mixed(write, monkeypatch):
    lines = sales("date,item,qty", "{d},Café,{n}").splitlines(True)
    path = write("".join(lines[:30]).encode() + "".join(lines[30:]).encode("cp1252"))
    assert demand(path, where={"item": "Café"}) == MEAN
    monkeypatch.setattr(sources, "_BLOCK_BYTES", 100)  # As if the second one began much later.
    with pytest.raises(exactgym.InputError, match=r"mixes encodings.*--encoding cp1252"):
        demand(path, where={"item": "Café"})
    assert demand(path, where={"item": "Café"}, encoding="cp1252") == MEAN


def test_a_slow_item_must_say_what_its_days_without_a_row_were(write):
    weekdays = [day for day in DAYS if day.weekday() < 5]
    content = sales("date,item,quantity", "{d},fast,{n}", weekdays)
    path = write(content + "".join(f"{day},slow,{9 + day.day % 2 * 2}\n" for day in weekdays[::4]))
    total = sum(9 + day.day % 2 * 2 for day in weekdays[::4])
    with pytest.raises(exactgym.InputError, match=r"--absent zero.*unsold"):
        demand(path, where={"item": "slow"})
    for absent, days in (("zero", 60), ("unsold", 44), ("closed", 11)):
        found = demand(path, where={"item": "slow"}, absent=absent)
        assert found == pytest.approx([total / days], rel=1e-5)


@pytest.mark.parametrize(("frequency", "step"), [("W", "7d"), ("MS", "30d"), ("QE", "90d")])
def test_sales_of_longer_periods_are_not_taken_as_daily(write, frequency, step):
    days = pd.date_range("2010-01-01", periods=60, freq=frequency).date
    path = write(sales("date,item,units", "{d},A,{n}\n{d},B,0", days))
    with pytest.raises(exactgym.InputError, match=f"--step {step}"):
        demand(path, column="units")
    assert demand(write(sales("date,units", "{d},{n}", days)), step=step) == MEAN


@pytest.mark.parametrize("form", ["%G%V", "%Y-%W", "%y%m%d"])
def test_numbered_weeks_are_read_by_their_format(write, form):
    mondays = [DAYS[0] + timedelta(weeks=week) for week in range(60)]
    path = write(sales("week,units", f"{{d:{form}}},{{n}}", mondays))
    with pytest.raises(exactgym.InputError, match="--date-format"):
        demand(path)
    assert demand(path, date_format=form, step="7d") == MEAN


def test_a_running_total_that_starts_again_is_noted():
    table = data.sales(np.cumsum(np.reshape(SOLD, (2, 30)), axis=1).ravel())
    assert "running total" in str(exactgym.fit("Inventory-v0", table))


def test_sales_that_end_in_zeros_are_noted():
    assert "last 9 values are 0" in str(exactgym.fit("Inventory-v0", data.sales(SOLD + [0] * 9)))
    assert "values are 0" not in str(exactgym.fit("Inventory-v0", data.sales([4, 0, 0, 0, 0] * 9)))


def test_a_daily_file_may_lack_the_item(write):
    items = ["B" if i == 3 else "A" for i in range(12)]
    paths = [
        write(f"date,item,qty\n{DAYS[i]},{items[i]},{SOLD[i]}\n", f"{i}.csv") for i in range(12)
    ]
    found = demand(paths, where={"item": "A"}, absent="zero")
    assert found == pytest.approx([(sum(SOLD[:12]) - SOLD[3]) / 12], rel=1e-5)
    with pytest.raises(exactgym.InputError, match=r"no row could be used.*item=C"):
        demand(paths, where={"item": "C"})


def test_a_column_for_each_day_is_refused_with_the_way_to_a_frame(write):
    header = ",".join(["item_id", *(f"d_{day}" for day in range(1, 61))])
    path = write(header + "".join(f"\nFOODS_{i}," + ",".join(map(str, SOLD)) for i in range(5)))
    with pytest.raises(exactgym.InputError, match=r"data frame.*melt"):
        demand(path)
    frame = pd.read_csv(path).head(1).melt("item_id").assign(time=DAYS)
    assert demand(frame[["time", "value"]]) == MEAN


def test_a_replay_keeps_the_choice_of_rows_or_stops(write):
    row = "{d},Lantern,{n}\n{d},Mug,100"
    path = write(sales("date,item,quantity", row))
    fitted = exactgym.fit(
        "Inventory-v0", path, where={"item": "Lantern"}, lead_times=[1], start=[0]
    )
    agent = exactgym.baseline("naive", fitted)
    played = exactgym.replay(agent, fitted, write(sales("Date,Item,Quantity", row)))
    assert "These are the data of the fit" in str(played)
    with pytest.raises(exactgym.InputError, match=r"item=Lantern.*--where"):
        exactgym.replay(agent, fitted, write(sales("date,product,quantity", row)))


BOOK = pl.DataFrame(
    data.book(np.array([40.0, 80.0, 200.0])[data.long_walk(100)])
    | {"time": data.times(100, 60).astype("datetime64[ms]")}
)
QUOTES = pl.col("^.*price.*$")


def check_book(source, **options):
    fitted = exactgym.fit("LOB-v0", source, **options)
    assert fitted.arguments["depths"] == pytest.approx([40, 80, 200])
    assert fitted.to_dict()["data"]["last"] == "2024-01-01 01:39:00"


@pytest.mark.parametrize(
    ("name", "factor", "delay"), [("name", 400, 0), ("name", 1.01, 0), ("product", 1.01, 7)]
)
def test_two_books_in_one_table_are_refused(name, factor, delay):
    other = BOOK.with_columns(QUOTES * factor, pl.col("time") + timedelta(seconds=delay))
    parts = [
        it.with_columns(pl.lit(label).alias(name)) for it, label in ((BOOK, "A"), (other, "B"))
    ]
    with pytest.raises(exactgym.InputError, match=r"several books.*--where"):
        check_book(pl.concat(parts))
    check_book(pl.concat(parts), where={name: "A"})


def test_a_books_fixed_point_prices_need_their_scale():
    table = BOOK.with_columns((QUOTES * 1e9).round().cast(pl.Int64))
    with pytest.raises(exactgym.InputError, match="--price-scale 1e-09"):
        check_book(table)
    check_book(table, price_scale=1e-9)
    in_cents = BOOK.with_columns((QUOTES * 100).round())
    assert "For ticks, give --price-scale" in str(exactgym.fit("LOB-v0", in_cents))


def test_a_book_may_have_a_spreadsheets_serial_times():
    check_book(BOOK.with_columns(time=pl.Series(45292 + np.arange(100) / 1440).round(10)))


def _fit_and_send(source, pipe):
    pipe.send(demand(source))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["file", pytest.param("frame", marks=pytest.mark.slow)])
def test_a_forked_worker_fits_after_its_parent_has(write, kind):
    path = write(sales("date,units", "{d},{n}"))
    source = path if kind == "file" else pl.read_csv(path)
    assert demand(source) == MEAN
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    worker = context.Process(target=_fit_and_send, args=(source, theirs), daemon=True)
    worker.start()
    try:
        assert ours.poll(60), "the worker hangs"
        assert ours.recv() == MEAN
    finally:
        worker.kill()
        worker.join()
