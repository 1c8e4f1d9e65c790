"""Users' files: other spellings give the same data, and what is wrong or ambiguous is named."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scenarios import sessions
from scenarios.home_batteries import District
from scenarios.reading import table

CARS = """station,arrival,departure,energy_kwh
Süd,2024-05-10 08:00,2024-05-10 14:30,12.5
Nord,2024-05-10 23:05,2024-05-11 01:00,0.75
Süd,2024-05-13 09:00,2024-05-13 10:00,4.216
"""
HOMES = """time,price,a,b
2024-03-01 23:00,0.2,1.5,-0.25
2024-03-02 00:00,0.3,1234.5,0
2024-03-02 01:00,-0.1,2,1
"""
DATE = r"(\d{4})-(\d\d)-(\d\d)"
SPELLINGS = {
    "as it is": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "thousands": lambda text: text.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "tabs": lambda text: text.replace(",", "\t"),
    "day first": lambda text: re.sub(DATE, r"\3/\2/\1", text),
    "month first": lambda text: re.sub(DATE, r"\2/\3/\1", text),
    "points and short years": lambda text: re.sub(r"20(\d\d)-(\d\d)-(\d\d)", r"\3.\2.\1", text),
    "month names": lambda text: (
        re.sub(DATE, r"\3 \2 \1", text).replace(" 05 ", " May ").replace(" 03 ", " Mar ")
    ),
    "twelve hours": lambda text: (
        text.replace("14:30", "2:30 PM")
        .replace("23:0", "11:0")
        .replace("11:00", "11:00 pm")
        .replace("11:05", "11:05 PM")
    ),
    "offsets": lambda text: re.sub(r" (\d\d:\d\d)", r"T\1:00-07:00", text),
    "letter case": lambda text: text.upper().replace("SÜD", "süd", 1),
    "words": lambda text: text.replace("energy_kwh", "Energy (kWh)").replace(
        "price", "Price, €/kWh".join('""')
    ),
    "title and empty rows": lambda text: "Export; May\n\n" + text.replace("\n", "\r\n,,,\r\n\r\n"),
    "total": lambda text: text + "Total,,,17\n",
    "row numbers": lambda text: "".join(
        f"{k or ''},{line},\n" for k, line in enumerate(text.splitlines())
    ),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.encode("cp1252"),
}


@pytest.fixture
def file(tmp_path):
    def file(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return file


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_same_data(file, spelling):
    found = sessions.read(file(SPELLINGS[spelling](CARS)), max_power=6.6)
    assert [found.names[k].lower() for k in found.visits.station] == ["süd", "nord", "süd"]
    assert found.times(1).local[0] == np.datetime64("2024-05-10T00:00")
    assert_array_equal(found.visits.arrival, [96, 277, 972])
    assert_array_equal(found.visits.departure, [174, 300, 984])
    assert_array_equal(found.visits.energy, [12.5, 0.75, 4.216])

    district = District(data=file(SPELLINGS[spelling](HOMES)))
    assert district.times.local[0] == np.datetime64("2024-03-01T23:00")
    assert_array_equal(district.tariff.price, [0.2, 0.3, -0.1])
    assert_array_equal(district.load, [1.25, 1234.5, 3])
    assert district.tariff.period == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("departure", "depature", "line 1: the header has no column 'departure'"),
        ("energy_kwh", "energy_wh", "no column 'energy_kwh'"),
        ("0.75", "n/a", "line 3, column 'energy_kwh': 'n/a' is not a number"),
        ("0.75", "", "line 3, column 'energy_kwh': the cell is empty"),
        ("0.75", "-1", "line 3, column 'energy_kwh': '-1' is negative"),
        ("0.75", "1e30", "beyond the limit"),
        ("0.75", "0,75", "line 3: '75' is in a column without a heading"),
        ("0.75", '"0,75"', "'0,75' is not a number with a decimal point"),
        ("Nord", '"Nord', "a quotation mark is opened"),
        ("Nord", "", "line 3, column 'station': the cell is empty"),
        ("2024-05-10 08:00", "08:00", "line 2, column 'arrival': '08:00' is not a date"),
        ("2024-05-10 08:00", "2024-13-05 08:00", "line 2, column 'arrival'.* is not a date"),
        ("05-11 01:00", "05-10 01:00", "line 3, column 'departure'.* is before the arrival"),
        ("05-11 01:00", "05-11 01:00Z", "line 3.* must both have an offset"),
        ("05-13 09:00", "05-10 09:00", "line 4.* before the car of line 2 has left"),
        ("2024-05-11", "2204-05-11", "to 2204-05-11.* more than the limit"),
        (CARS, "", "the file is empty"),
        (CARS, CARS.split()[0], "a header, but no rows"),
        (CARS, "PK\3\4", "save the sheet as CSV"),
    ],
)
def test_a_fault_in_the_sessions_is_named(file, old, new, message):
    with pytest.raises(ValueError, match=message):
        sessions.read(file(CARS.replace(old, new)), 6.6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("01:00", "02:00", "line 4.* comes 120 minutes after line 3.* --timezone"),
        ("01:00", "00:00", "line 4.* is also the time of line 3"),
        ("a,b", "a,A", "two homes have this name"),
        ("a,b", "a,Total", "would count as a home"),
        ("a,b", "a,b (W)", "must be in kW"),
        ("a,b\n", "a,b\n,ct/kWh,kW,kW\n", "line 2.* not a unit that is read"),
        ("a,b", "a,Price", "2 columns could be 'price'"),
        ("1234.5", "NaN", "line 3, column 'a': 'NaN' is not a number"),
    ],
)
def test_a_fault_in_the_loads_is_named(file, old, new, message):
    with pytest.raises(ValueError, match=message):
        District(data=file(HOMES.replace(old, new)))


def test_what_is_ambiguous_needs_an_option(file):
    path = file("station;arrival;departure;energy\na;01/02/2024 08:00;01/02/2024 18:00;4,216\n")
    with pytest.raises(ValueError, match=r"line 2.*'4,216' could be 4216 or 4\.216.* --decimal"):
        sessions.read(path, 1000)
    with pytest.raises(ValueError, match=r"line 2.*'01/02/2024 08:00'.* --dates"):
        sessions.read(path, 1000, decimal="comma")
    for dates, day, decimal, energy in (
        ("day-first", "2024-02-01", "comma", 4.216),
        ("month-first", "2024-01-02", "point", 4216),
    ):
        found = sessions.read(path, 1000, dates, decimal)
        assert (found.start, found.visits.energy[0]) == (np.datetime64(day), energy)


@pytest.mark.parametrize(
    ("day", "clock", "offsets"),
    [("03-31", (0, 1, 3, 4), (1, 1, 2, 2)), ("10-27", (1, 2, 2, 3), (2, 2, 1, 1))],
)
def test_a_change_of_clocks_is_no_gap(file, day, clock, offsets):
    times = [f"2024-{day} 0{h}:00:00+0{o}:00" for h, o in zip(clock, offsets, strict=True)]
    for length, zone in ((None, None), (16, "Europe/Berlin")):
        rows = "".join(f"{time[:length]},1,{k}\n" for k, time in enumerate(times))
        district = District(data=file(f"time,price,a\n{rows}"), timezone=zone)
        assert district.times.text() == times
        assert_array_equal(district.load, range(4))
    with pytest.raises(ValueError, match="unknown time zone 'Berlin'"):
        District(data=file(HOMES), timezone="Berlin")


def test_a_stay_is_cut_to_the_grid_and_the_need_to_the_stay(file):
    found = sessions.read(file(CARS.replace("09:00", "09:21").replace("10:00", "09:59")), 6)
    assert (found.visits.arrival[2], found.visits.departure[2]) == (977, 983)
    assert_allclose(found.visits.energy[2], 3)
    assert "1 of the rows" in found.notes[0] and "1.22 kWh" in found.notes[1]


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS"])
def test_a_file_past_a_limit_is_refused(file, monkeypatch, limit):
    monkeypatch.setattr(table, limit, 10)
    with pytest.raises(ValueError, match="limit"):
        sessions.read(file(CARS), 6.6)
