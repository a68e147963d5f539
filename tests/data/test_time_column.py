"""Dates, weeks and months as spreadsheets and surveillance systems write them."""

from datetime import date

import pytest

import epifem

DAYS_FROM_2021 = {"start": date(2021, 1, 1)}


@pytest.fixture
def read(tmp_path):
    def read(cells, heading="date", time=DAYS_FROM_2021, text=None, **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        rows = "".join(f"{cell};{k}\n" for k, cell in enumerate(cells))
        path.write_text(text or f"{heading};mm\n{rows}")
        study = epifem.load({"parameters": {"rain": {"series": path, **keys}}, "time": time})
        (series,) = study.inputs.series.values()
        return series.times.tolist(), study.inputs.notes

    return read


@pytest.mark.parametrize(
    "cells",
    [
        "2021/1/13|2021/2/5",
        "2021.01.13|2021.02.05",
        "2021-Jan-13|2021-Feb-05",
        "13-Jan-21|5-Feb-21",
        "13JAN2021|05FEB2021",
        "13. January 2021|5. February 2021",
        "13th Jan. 2021|5th Feb. 2021",
        "Jan 13, 2021|Feb 5, 2021",
        "Wednesday, January 13, 2021|Friday, February 5, 2021",
        "Wed 13 Jan 2021|Fri 5 Feb 2021",
        "1/13/21|2/5/21",
        "13/01/21|05/02/21",
        "13.01.21|05.02.21",
        "1/13/2021 12:00 AM|2/5/2021 12:00:00 AM",
        "2021-01-13T00:00:00.000Z|2021-02-05T01:00:00+01:00",
        "2021-01-13 00:00:00 UTC|2021-02-05 0:00",
        "2021-W02-3|2021-W05-5",
    ],
)
def test_each_spelling_gives_the_same_days(cells, read):
    assert read(cells.split("|")) == ([12, 35], [])


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("month", "2021-02|2021-03"),
        ("month", "202102|202103"),
        ("period", "2021M02|2021M03"),
        ("month", "02/2021|03/2021"),
        ("month", "Feb-21|Mar-21"),
        ("month", "February 2021|March 2021"),
        ("month", "February|MAR."),
    ],
)
def test_month_is_its_first_day(heading, cells, read):
    assert read(cells.split("|"), heading) == ([31, 59], [])


def test_afternoon_is_read_from_a_clock_of_twelve_hours(read):
    assert read(["1/13/2021 6:00 AM", "1/13/2021 6:00 PM"])[0] == [12.25, 12.75]


def test_weeks_start_on_the_day_of_their_system(read):
    monday = (date.fromisocalendar(2020, 53, 1) - date(2021, 1, 1)).days
    for cells in (["2020-W53", "2021-W01"], ["2020W53", "2021W1"], ["W53 2020", "W1 2021"]):
        assert read(cells, "week") == ([monday, monday + 7], [])
    assert read(["202053", "202101"], "ISO week") == ([monday, monday + 7], [])
    # In the CDC's calendar, the first week of 2015 began on 4 January, and 2014 had a 53rd.
    sunday = {"start": date(2015, 1, 4)}
    assert read(["2014-53", "2015-01"], "MMWR week", sunday) == ([-7, 0], [])
    times, (note,) = read(["201453", "201501"], "epiweek", sunday)
    assert times == [-7, 0] and "start on Sunday, 2014-12-28" in note


def test_names_of_months_count_from_january_and_through_the_new_year(read):
    assert read(["Nov", "Dec", "Jan"], "month", {"unit": "month"})[0] == pytest.approx([10, 11, 12])
    assert read(["Apr", "Feb", "Jan"], "month", {"unit": "month"})[0] == pytest.approx([0, 1, 3])


def test_years_are_dates_only_with_a_calendar(read):
    assert read(["2021", "2022"], "year")[0] == [0, 365]
    assert read(["2021", "2022"], "year", {})[0] == [2021, 2022]


@pytest.mark.parametrize(
    ("heading", "cells", "words"),
    [
        ("t", "202201|202202", "202201, which seems to be a year and a week or a month"),
        ("ISO week", "202152|202153", '"202153" in line 3, where a week of that year'),
        ("date", "01/02/21|01/03/21", "order is unclear.*four digits"),
        ("date", "13-01-21|15-01-21", "order is unclear.*four digits"),
        ("date", "Jan-13|Jan-14", "may be a day or a year"),
        ("date", "13-Jan-65|13-Jan-75", "century is unclear"),
        ("date", "2021-02-28|2021-02-30", '"2021-02-30" in line 3, where a date'),
        ("date", "44209|44232", "44209, which seems to be a spreadsheet's count of days"),
        ("date", "13-Jan|14-Jan", '"13-Jan" in line 2, where a date'),
    ],
)
def test_unclear_times_are_refused_with_the_cause(heading, cells, words, read):
    with pytest.raises(epifem.StudyError, match=words):
        read(cells.split("|"), heading)


def test_weeks_and_months_need_a_unit(read):
    for heading, cells in (("week", ["202201", "202202"]), ("month", ["Jan", "Feb"])):
        with pytest.raises(epifem.StudyError, match=r"the `unit` of t in \[time\]"):
            read(cells, heading, {})


@pytest.mark.parametrize(
    "text",
    [
        "# t mm\n0 1\n2 3\n",
        "# made by a model\n# t\tmm\n0.0e+00\t1\n2.0e+00\t3\n",
        "# t,mm\n0,1\n2,3\n",
        "#t mm\n0 1\n2 3\n",
        "# two words\nt mm\n0 1\n2 3\n",
    ],
)
def test_names_may_stand_behind_a_hash(text, read):
    assert read([], text=text) == read([], text=text, time={}, column="mm") == ([0, 2], [])


def test_own_calendar_wins_key_by_key(read):
    cells = ["2021-01-15", "2021-01-29"]
    assert read(cells, unit="week")[0] == [2, 4]
    assert read(cells, start="2021/1/14")[0] == [1, 15]
    assert read(cells, time={"unit": "week"}) == ([0, 2], [])
    assert read(["3", "5"], "t") == ([3, 5], [])
