"""Dates in place of times, in a study, its tables and its figures."""

import csv
import json
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pytest

import epifem
from cases import INTERVAL, sized, study

YEAR = {"start": date(2024, 1, 1), "end": date(2024, 12, 31)}


def dated(rate=1, time=YEAR, **sections):
    return study({"u": {"rate": rate}}, sized(INTERVAL, 1), time=time, **sections)


def rows(path):
    return list(csv.reader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    "day", [date(2024, 3, 1), "2024-03-01", datetime(2024, 3, 1), np.datetime64("2024-03-01", "ns")]
)
def test_date_stands_wherever_a_time_does(day):
    events = [{"at": day, "set": {"u": "2*u"}}, {"start": day, "every": 300, "set": {"u": "u + 7"}}]
    sections = {"parameters": {"until": day}, "events": events, "output": {"times": [day]}}
    result = epifem.run(dated("t < until", **sections))
    assert result.history.t.tolist() == [0, 60, 365]
    assert result.totals["u"] == pytest.approx(2 * 60 + 14)


@pytest.mark.parametrize(
    ("unit", "end"), [("hour", 8760), ("week", 365 / 7), ("month", 12 * 365 / 365.25)]
)
def test_time_is_counted_in_the_unit(unit, end):
    assert dated(time=YEAR | {"unit": unit}).time.end == pytest.approx(end)


def test_dates_keep_their_meaning_when_the_start_is_changed():
    culled = dated(events=[{"at": [date(2024, 2, 1), date(2024, 3, 1)], "set": {"u": 0}}])
    moved = culled.with_values({"events.0.at.0": date(2024, 2, 2), "time.start": date(2024, 1, 31)})
    assert list(moved.model.schedules[0].at) == [2, 30]


def test_outputs_fall_on_the_first_of_each_month_or_year():
    spring = {"start": date(2024, 1, 20), "end": date(2024, 4, 10)}
    assert dated(time=spring, output={"every": "month"}).output.times == (0, 12, 41, 72, 81)
    longer = spring | {"end": 800}
    assert dated(time=longer, output={"every": "year"}).output.times == (0, 347, 712, 800)
    assert dated(time=spring, output={"every": "week"}).output.times[:3] == (0, 7, 14)
    hidden = dated(time=spring, output={"every": "month"}, parameters={"month": 40})
    assert hidden.output.times == (0, 40, 80, 81)


def test_tables_end_in_the_date_also_when_resumed(tmp_path):
    output = {"every": "month", "probes": {"p": [0.5]}}
    time = YEAR | {"unit": "week", "end": date(2024, 2, 10)}
    epifem.run(dated(time=time, output=output), out=tmp_path)
    later = epifem.load(tmp_path / "study.toml").with_values({"time.end": date(2024, 3, 1)})
    report = epifem.run(later, resume=tmp_path, report=True).report
    for name in ("totals.csv", "probes.csv"):
        dates = [row[-1] for row in rows(tmp_path / name)]
        assert dates == ["date", "2024-01-01", "2024-02-01", "2024-02-10", "2024-03-01"]
    assert "cannot be shown" not in Path(report).read_text()
    with pytest.raises(epifem.StudyError, match=r"time\.start"):
        epifem.run(later.with_values({"time.start": date(2023, 1, 1)}), resume=tmp_path)


def test_all_dates_have_a_clock_if_one_needs_it(tmp_path):
    epifem.run(dated(time=YEAR | {"end": 1}, output={"every": 0.5}), out=tmp_path)
    dates = [row[-1] for row in rows(tmp_path / "totals.csv")[1:]]
    assert dates == ["2024-01-01 00:00:00", "2024-01-01 12:00:00", "2024-01-02 00:00:00"]


def test_figures_show_dates_or_else_the_unit():
    result = epifem.run(dated(output={"every": "month"}))
    axes = result.plot("totals").axes[0]
    ticks = dict(zip(axes.get_xticks(), axes.get_xticklabels(), strict=True))
    assert (axes.get_xlabel(), ticks[0].get_text(), ticks[182].get_text()) == (
        "Date",
        "Jan\n2024",
        "Jul",
    )
    assert result.plot("profiles").axes[0].lines[-1].get_label() == "2024-12-31"
    in_weeks = epifem.run(dated(time={"unit": "week", "end": 2}))
    assert in_weeks.plot("totals").axes[0].get_xlabel() == "$t$ (weeks)"


def test_dates_can_be_swept(tmp_path):
    vary = {"time.end": "2024-01-11,2024-02-01", "time.start": [date(2024, 1, 1)]}
    swept = epifem.sweep(dated(), vary, of="run", out=tmp_path)
    assert [row["totals"]["u"] for row in swept.rows] == pytest.approx([10, 31])
    assert (
        json.loads((tmp_path / "summary.json").read_text())["rows"][0]["time.end"] == "2024-01-11"
    )


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"time": {"end": date(2024, 1, 1)}}, "time.end is the date 2024-01-01, but time.start is"),
        ({"time": {"end": "2024-12-31"}}, "time.start is missing"),
        ({"time": YEAR | {"end": date(2023, 1, 1)}}, "before time.start"),
        ({"time": YEAR | {"start": 3}}, "time.start must be a date"),
        ({"time": YEAR | {"unit": "days"}}, 'time.unit cannot be "days". Did you mean "day"'),
        ({"time": YEAR | {"period": date(2025, 1, 1)}}, "time.period must be a number"),
        ({"time": YEAR | {"end": 1e7}}, "after the year 9999"),
        ({"time": {"end": 9}, "output": {"every": "month"}}, "no `start` or `unit`"),
        ({"output": {"integrals": {"date": "u"}}}, "also a column of totals.csv"),
    ],
)
def test_calendar_that_does_not_fit_is_refused(sections, words):
    with pytest.raises(epifem.StudyError, match=words):
        dated(**sections)
