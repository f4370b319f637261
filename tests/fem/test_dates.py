"""Time series from tables with dates."""

import datetime
import sys

import numpy as np
import pandas as pd
import pytest

import adaptreg as ar

from launching import run

DAYS, VALUES = pd.date_range("2024-02-28", periods=4), [1.0, 2.0, 3.0, 4.0]


@pytest.mark.parametrize(
    "arguments",
    [
        (pd.Series(VALUES, DAYS),),
        (pd.Series(VALUES, DAYS, dtype="Float64"),),
        (pd.Series(VALUES, DAYS.to_period("D")),),
        (pd.Series(VALUES, DAYS.tz_localize("Asia/Tokyo")),),
        (pd.Series(VALUES, DAYS - DAYS[0]),),
        (pd.Series(DAYS), pd.Series(VALUES)),
        (DAYS.to_numpy().astype("datetime64[D]"), VALUES),
        (list(DAYS.date), VALUES),
        (["2024-02-28", "2024-02-29", "2024-03-01", "2024-03-02 00:00"], VALUES),
    ],
)
def test_dates_of_any_type_become_times(arguments):
    series = ar.TimeSeries(*arguments, unit="h")
    assert series.times.tolist() == [0, 24, 48, 72]
    assert series.values.tolist() == VALUES


def test_a_value_holds_from_its_time_or_until_it():
    table, times = pd.Series(VALUES, DAYS), [0.5, 1.5]
    assert ar.TimeSeries(table, origin="2024-02-29")(times).tolist() == [2, 3]
    assert ar.TimeSeries(table, origin=datetime.date(2024, 2, 29), holds="until")(
        times
    ).tolist() == [3, 4]
    assert ar.TimeSeries(table, holds="until")(times).tolist() == [1, 2]
    assert ar.TimeSeries([1, 3], [5, 6], holds="until")(times).tolist() == [5, 6]


def test_months_and_a_change_of_the_clocks_are_no_gaps():
    months = pd.Series(VALUES, pd.date_range("2023-02-28", periods=4, freq="ME"))
    assert ar.TimeSeries(months, holds="until").times.tolist() == [0, 28, 59, 89]
    hours = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Amsterdam")
    assert ar.TimeSeries(pd.Series(VALUES, hours), unit="h").times.tolist() == [0, 1, 2, 3]
    assert ar.TimeSeries(DAYS.delete(2), VALUES[1:], allow_gaps=True).times.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (
            pd.Series(VALUES[1:], DAYS.delete(2)),
            {},
            r"gap between 2024-02-29 and row 2 \(2024-03-02",
        ),
        (
            pd.Series(VALUES, DAYS + pd.to_timedelta([0, 0, 3, 6], "D")),
            {},
            "gap between 2024-02-29",
        ),
        (pd.Series(VALUES, 20240601 + np.arange(4)), {"holds": "until"}, "If they are dates"),
        (pd.Series(VALUES), {"holds": "until"}, "counts its rows from 0"),
        (DAYS, {"values": np.ma.masked_equal(VALUES, 3)}, r"row 2 \(2024-03-01\) is nan"),
        (pd.Series([1, 2, np.nan, 4], DAYS), {}, r"row 2 \(2024-03-01\) is nan"),
        (pd.Series([1, pd.NA, 3, 4], DAYS, dtype="Float64"), {}, r"row 1 \(2024-02-29\)"),
        (pd.Series(["1", "2", "trace", "4"], DAYS), {}, r"row 2 \(2024-03-01\) is text: trace"),
        (pd.Series(VALUES, DAYS[[0, 2, 1, 3]]), {}, r"row 2 \(2024-02-29\) follows 2024-03-01"),
        (pd.Series(VALUES, DAYS[[0, 1, 1, 2]]), {}, r"row 2 \(2024-02-29\) repeats"),
        (pd.Series(VALUES, DAYS[:3].insert(1, pd.NaT)), {}, "row 1 has no date"),
        (pd.Series([1.0], ["01/02/2024"]), {}, "row 0 is '01/02/2024'"),
        (pd.DataFrame({"rain": VALUES}, DAYS), {}, "Choose one of its columns"),
        (pd.Series(VALUES, DAYS), {"origin": "2024-01-01"}, "Choose a later one"),
        (pd.Series(VALUES, DAYS), {"unit": "month"}, "unit must be one of"),
        (pd.Series(VALUES, DAYS), {"holds": "after"}, "'from', 'until'"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(given, options, message):
    with pytest.raises(ar.InputError, match=message):
        ar.TimeSeries(given, **options)


def test_series_must_count_from_one_date_and_last_to_the_end(warns):
    first, later = (ar.TimeSeries(DAYS[k:], VALUES[k:]) for k in (0, 1))
    rod = ar.box(0, 1, 2)
    with pytest.raises(
        ar.InputError, match="days from 2024-02-28, and another days from 2024-02-29"
    ):
        first + later
    with pytest.raises(ar.InputError, match="one origin"):
        ar.evolve(ar.Heat(rod, initial=0, source=first, dirichlet=later), 1)
    with warns(r"ends at t = 4 \(2024-03-03\), before t_end = 5"):
        start = ar.evolve(ar.Heat(rod, initial=0, source=2 * first), 5, dt=1)
    assert start.at(0.5) == pytest.approx(28)
    with pytest.raises(ar.InputError, match="origin='2024-02-28'"):
        ar.evolve(ar.Heat(rod, initial=0, source=later), 3, start=start)


def test_pandas_is_optional(tmp_path):
    program = (
        "import sys; sys.modules['pandas'] = None; import adaptreg as ar; "
        "print(ar.TimeSeries(['2024-01-01', '2024-01-03'], [1, 2]).times)"
    )
    assert run(sys.executable, "-c", program, cwd=tmp_path).strip() == "[0. 2.]"
