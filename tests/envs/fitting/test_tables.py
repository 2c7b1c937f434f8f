"""Files as people have them give the same fit as clean ones, or a message that names the option."""

import bz2
import gzip
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

import exactgym
from exactgym.envs.fitting.tables import sources
from tests.envs.fitting import data

BERLIN = ZoneInfo("Europe/Berlin")


def hours(first, days):
    begin = datetime(*first, tzinfo=BERLIN).astimezone(UTC)
    return [(begin + timedelta(hours=hour)).astimezone(BERLIN) for hour in range(24 * days)]


# Each span holds a change of the clocks: the first has an hour less, and the second one more.
TIMES = hours((2024, 3, 25), 8)[:-1] + hours((2024, 10, 21), 9)[:-23]
PRICES = np.random.default_rng(0).integers(-50_000, 300_000, len(TIMES)) / 100
ROWS = list(zip(TIMES, PRICES.tolist(), strict=True))


def lines(row="{t:%Y-%m-%d %H:%M},{p}", header="time,price", rows=ROWS):
    cells = (
        row.format(
            t=t,
            p=p,
            utc=t.astimezone(UTC),
            comma=f"{p:_.2f}".replace(".", ",").replace("_", "."),
            epoch=int(t.timestamp()),
        )
        for t, p in rows
    )
    return "\n".join([header, *cells, ""])


@pytest.fixture
def fit(tmp_path):
    def fit(content, **options):
        if isinstance(content, str | bytes):
            path = tmp_path / "prices.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            content = path
        options = {"timezone": "Europe/Berlin", "levels": 2} | options
        return exactgym.fit("Battery-v0", content, **options)

    return fit


def skipped(fitted):
    return [(each["count"], each["unit"]) for each in fitted.to_dict()["skipped"]]


def check(fitted):
    """Each hour's two levels are the means of the lower and the upper half of its prices."""
    days = [p for t, p in ROWS if (t.month, t.day) not in ((3, 31), (10, 27))]
    halves = np.sort(np.reshape(days, (14, 24)), axis=0).reshape(2, 7, 24).mean(axis=1).T
    assert fitted.arguments["prices"] == pytest.approx(halves, rel=1e-5)
    assert fitted.to_dict()["data"]["first"] == "2024-03-25"


QUARTERS = [
    (t + timedelta(minutes=15 * quarter), p + shift)
    for t, p in ROWS
    for quarter, shift in enumerate((3, -1, -4, 2))
]
SMARD = lines("{t:%d.%m.%Y %H:%M};{comma};-", "Datum von;Österreich [€/MWh];DE/AT/LU [€/MWh]")
FORMS = {
    "clean": lines(),
    "tabs": lines().replace(",", "\t"),
    "gzip": gzip.compress(lines().encode()),
    "bzip2": bz2.compress(lines().encode()),
    "byte-order mark, semicolons, decimal commas": SMARD.encode("utf-8-sig"),
    "Windows-1252 and its line ends": SMARD.replace("\n", "\r\n").encode("cp1252"),
    "UTF-16": SMARD.encode("utf-16"),
    "title": lines(header="Day-ahead prices, 2024\nExported 01/02/2025\n\ntime,price"),
    "empty rows": lines().replace("23:00,", "23:00 ,").replace("\n2024-03-27", "\n,\n\n2024-03-27"),
    "no header": lines(header="").lstrip(),
    "newest first": lines(rows=ROWS[::-1]),
    "quarter hours": lines(rows=QUARTERS),
    "hours, then quarter hours": lines(rows=ROWS[:48] + QUARTERS[4 * 48 :]),
    "rows twice": lines(rows=ROWS + ROWS[:5]),
    "American dates": lines('{t:%m/%d/%Y %I:%M %p},"${p:,}"'),
    "day first": lines("{t:%d/%m/%y %H:%M:%S},{p}"),
    "month names": lines("{t:%a %d %b %Y %H:%M},{p}"),
    "offsets": lines("{t:%Y-%m-%dT%H:%M:%S%z},{p}"),
    "UTC": lines("{utc:%Y-%m-%dT%H:%MZ},{p}"),
    "UTC in the name": lines("{utc:%Y-%m-%d %H:%M},{p}", "Time (UTC),price"),
    "seconds from 1970": lines("{epoch},{p}"),
    "date and hour": lines("{t:%Y%m%d},{t.hour},{p}", "date,hour,price"),
    "other columns": lines("7,{p},Köln,{t:%Y-%m-%d %H:%M}", "volume,Preis,area,time"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_in_any_usual_form_gives_the_same_fit(fit, form):
    check(fit(FORMS[form]))


def test_the_size_of_the_parts_that_are_read_changes_nothing(fit, monkeypatch):
    monkeypatch.setattr(sources, "_BATCH_CELLS", 300)
    check(fit(lines('{t:%Y-%m-%d %H:%M},{p},"two\nlines"', "time,price,remark")))


def test_frames_parquet_and_zip_give_the_same_fit(fit, tmp_path):
    frame = pl.DataFrame({"time": [t.astimezone(UTC) for t in TIMES], "price": PRICES})
    frame.write_parquet(tmp_path / "prices.parquet")
    with zipfile.ZipFile(tmp_path / "prices.zip", "w") as archive:
        archive.writestr("export/prices.csv", lines())
    series = pd.Series(PRICES, pd.DatetimeIndex(TIMES), name="price")
    files = tmp_path / "prices.parquet", tmp_path / "prices.zip"
    for source in (frame, frame.lazy(), series, series.to_frame(), series.reset_index(), *files):
        check(fit(source))


def test_a_workbook_gives_the_same_fit_and_two_sheets_need_a_choice(fit, tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "prices.xlsx") as book:
        dated = book.add_format({"num_format": "dd/mm/yyyy hh:mm"})
        for name, factor in (("France", 2), ("Germany", 1)):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["Prices of 2024"])
            sheet.write_row(2, 0, ["time", "price"])
            sheet.write_column(3, 0, [t.replace(tzinfo=None) for t in TIMES], dated)
            sheet.write_column(3, 1, (factor * PRICES).tolist())
    check(fit(path, sheet="germ"))
    with pytest.raises(exactgym.InputError, match="'France', 'Germany' with --sheet"):
        fit(path)


def test_files_continue_each_other_in_any_order_and_must_agree_where_they_overlap(fit, tmp_path):
    paths = [tmp_path / "late.csv", tmp_path / "early.csv"]
    paths[0].write_text(lines(rows=ROWS[100:]))
    paths[1].write_text(lines(rows=ROWS[:110]))
    check(fitted := fit(paths))
    assert (10, "row") in skipped(fitted)
    paths[0].write_text(lines(rows=[(t, p + 1) for t, p in ROWS[100:]]))
    with pytest.raises(exactgym.InputError, match=r"early\.csv and late\.csv both cover"):
        fit(paths)


TWO_AREAS = lines("{t:%Y-%m-%d %H:%M},DE,{p}\n{t:%Y-%m-%d %H:%M},FR,1.5", "time,area,price")
TWO_COLUMNS = lines("{t:%Y-%m-%d %H:%M},{p},1.5", "time,price DE,price FR")


@pytest.mark.parametrize(
    ("content", "given", "message", "mended"),
    [
        (TWO_COLUMNS, {}, "2 columns could hold.*--column.*'price FR'", {"column": "de"}),
        (TWO_COLUMNS, {"column": "price"}, "2 columns match 'price'", {"column": "DE"}),
        (TWO_COLUMNS, {"column": "Spain"}, "no column matches 'Spain'", {"column": "DE"}),
        (TWO_AREAS, {}, "another price at the same time.*--where", {"where": {"area": "DE"}}),
        (FORMS["UTC"], {"timezone": None}, "in UTC.*--timezone", {}),
        (lines("{utc:%Y-%m-%d %H:%M},{p}"), {}, "--file-timezone UTC", {"file_timezone": "UTC"}),
        (lines(), {"levels": 7}, "too short.* 14 whole episodes.*needs 28.*--levels", {}),
        (lines(), {"step": "15min"}, "1h apart.*--step", {}),
        (lines(), {"timezone": "Berlin"}, "no time zone 'Berlin'", {}),
    ],
    ids=lambda value: "" if isinstance(value, str) and "\n" in value else None,
)
def test_a_refusal_names_the_option_that_mends_it(fit, content, given, message, mended):
    with pytest.raises(exactgym.InputError, match=message):
        fit(content, **given)
    check(fit(content, **mended))


def test_dates_and_numbers_that_read_both_ways_are_not_guessed(tmp_path):
    path = tmp_path / "sales.csv"
    path.write_text("date;units\n" + "".join(f"{day:02}/02/2024;1.500\n" for day in range(1, 13)))
    with pytest.raises(exactgym.InputError, match=r"1\.500 could have.*--decimal"):
        exactgym.fit("Inventory-v0", path)
    with pytest.raises(
        exactgym.InputError, match=r"01/02/2024, the day or the month.*--date-order"
    ):
        exactgym.fit("Inventory-v0", path, decimal=",")
    fitted = exactgym.fit("Inventory-v0", path, decimal=",", date_order="dmy")
    assert fitted.arguments["demand"] == [1500]
    assert fitted.to_dict()["data"]["last"] == "2024-02-12"


def test_gaps_and_bad_cells_are_counted_and_placed(fit):
    rows = [*ROWS[:30], (TIMES[30], "n/a"), *ROWS[31:50], *ROWS[51 : 24 * 8 - 1]]
    content = "time,price\n" + "".join(f"{t:%Y-%m-%d %H:%M},{p}\n" for t, p in rows) + "Total,9\n"
    more = lines(rows=[(t, 1.0) for t in hours((2024, 4, 2), 9)], header="")
    fitted = fit(content + more)
    assert skipped(fitted) == [(1, "row"), (1, "row"), (1, "row"), (2, "day"), (1, "day")]
    assert "prices.csv, row 32, 'n/a'" in str(fitted)
    assert "with a price that is missing (first: 2024-03-26)" in str(fitted)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("time,price\n", "no table"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "no table"),
        (FORMS["gzip"][:-200], "damaged or cut short"),
        (b"PAR1 and no more", "cannot be read"),
        (lines("x,{p}"), "--time-column"),
    ],
    ids=range(6),
)
def test_what_is_no_table_is_refused_under_its_name(fit, content, message):
    with pytest.raises(exactgym.InputError, match=rf"prices\.csv: .*{message}"):
        fit(content)


def test_a_table_past_the_limit_is_refused_before_it_is_parsed(fit, monkeypatch):
    monkeypatch.setattr(sources, "_from_rows", pytest.fail)
    monkeypatch.setattr(sources, "MAX_ROWS", 50)
    for content in (lines(), FORMS["gzip"], data.prices(100)):
        with pytest.raises(exactgym.TooLargeError, match="the limit is 50"):
            fit(content)


DEPTHS = np.array([40.0, 80.0, 200.0])[data.long_walk(200)]
BOOK = data.book(DEPTHS)


@pytest.mark.parametrize(
    "names",
    [
        ("asks[{0}].price", "asks[{0}].amount", "bids[{0}].price", "bids[{0}].amount"),
        ("ask_px_0{0}", "ask_sz_0{0}", "bid_px_0{0}", "bid_sz_0{0}"),
        ("Offer{0}", "OfferQty{0}", "Bid{0}", "BidQty{0}"),
    ],
)
def test_a_books_columns_are_found_in_any_order_under_their_usual_names(names):
    header = ["timestamp", *(name.format(level) for level in range(3) for name in names)]
    renamed = dict(reversed(list(zip(header, BOOK.values(), strict=True))))
    assert exactgym.fit("LOB-v0", renamed).arguments == exactgym.fit("LOB-v0", BOOK).arguments


def test_lobsters_files_give_the_same_fit_and_its_dummy_levels_are_no_asks(tmp_path):
    cells = np.column_stack(list(BOOK.values())[1:]) * np.tile([10_000, 1], 6)
    cells = np.hstack([cells, np.tile([9_999_999_999, 0, -9_999_999_999, 0], (len(cells), 1))])
    paths = [
        tmp_path / f"X_2012-06-21_34200000_57600000_{it}_4.csv" for it in ("message", "orderbook")
    ]
    np.savetxt(paths[1], np.rint(cells), "%d", ",")
    with pytest.raises(exactgym.InputError, match=r"message_4\.csv: it cannot be read"):
        exactgym.fit("LOB-v0", paths[1])
    paths[0].write_text("".join(f"{34200 + 60 * i:.9f},1,{i},18,1000000,1\n" for i in range(200)))
    for given in (paths[1], paths):
        fitted = exactgym.fit("LOB-v0", given)
        assert fitted.arguments == exactgym.fit("LOB-v0", BOOK).arguments
        assert fitted.to_dict()["data"]["first"] == "2012-06-21 09:30:00"


def test_crossed_books_and_pauses_are_counted():
    kept = np.r_[:50, 80:200]
    table = {name: column[kept] for name, column in BOOK.items()}
    table["bid_price_1"][[3, 4]] = 101
    assert skipped(exactgym.fit("LOB-v0", table)) == [(2, "row"), (32, "period")]


def test_a_log_of_sales_is_added_up_and_must_say_what_a_day_without_one_was():
    days = np.repeat(data.times(40, 86_400)[np.arange(40) % 4 != 1], 4)
    log = {"date": days, "item": ["A", "A", "A", "B"] * 30, "quantity": [2, 3, -1, 9] * 30}
    with pytest.raises(exactgym.InputError, match=r"10 days had no sale.*--absent zero"):
        exactgym.fit("Inventory-v0", log, where={"item": "A"})
    for absent, levels in (("zero", [0, 5]), ("closed", [5])):
        fitted = exactgym.fit("Inventory-v0", log, where={"item": "A"}, absent=absent)
        assert fitted.arguments["demand"] == levels
        assert skipped(fitted)[:2] == [(30, "row"), (30, "row")]


def test_an_items_number_picks_its_rows_although_a_frame_holds_it_as_a_float():
    table = data.sales([1, 7] * 20) | {"item": [85123.0, 85124.0] * 20}
    fitted = exactgym.fit("Inventory-v0", table, where={"item": 85124}, absent="closed")
    assert fitted.arguments["demand"] == [7]


def test_weeks_begin_on_monday_and_a_part_of_one_is_left_out():
    table = {name: column[2:] for name, column in data.sales([3] * 101).items()}
    fitted = exactgym.fit("Inventory-v0", table, step="7d")
    assert fitted.arguments["demand"] == [21]
    assert skipped(fitted) == [(2, "period")]
