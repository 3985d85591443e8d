import contextlib
import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from clear_errors import value_or_clear_error
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchassim as ta
from torchassim.data.tables.cells import write_table

pytestmark = pytest.mark.usefixtures("in_tmp_path")

NAN = np.nan
CLEAN = "time,007,Zürich\n2024-03-12,51.5,1049.25\n2024-03-13,-4.75,\n2024-03-15,49,12\n"
BODY = CLEAN.partition("\n")[2]
LONG = "time,site,value\n2024-03-15,Zürich,12\n2024-03-12,007,51.5\n2024-03-13,007,-4.75\n2024-03-12,Zürich,1049.25\n"
LONG += "2024-03-15,007,49\n"


def read(content, *sites, **options):
    Path("y.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ta.read_observations("y.csv", *sites, **options)


def sites_in(text, **options):
    Path("sites.csv").write_text(text, encoding="utf-8")
    return ta.read_sites("sites.csv", **options)


def assert_clean(data):
    assert data.names == data.sites.names == ("007", "Zürich")
    np.testing.assert_array_equal(data.times, np.arange("2024-03-12", "2024-03-16", dtype="datetime64[D]"))
    np.testing.assert_array_equal(data.values, [[51.5, 1049.25], [-4.75, NAN], [NAN, NAN], [49, 12]])


def dated(pattern, text=CLEAN):
    for day in "12", "13", "15":
        text = text.replace(f"2024-03-{day}", pattern.replace("DD", day))
    return text


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1049", "1.049"),
    "quoted decimal commas": dated("DD.03.2024", CLEAN.replace("51.5", '"51,5"').replace("-4.75", '"-4,75"')).replace(
        "1049.25", '"1 049,25"'
    ),
    "thousands": CLEAN.replace("1049.25", '"1,049.25"').replace("-4.75", "\u22120.475D+01"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "declared": "sep=!\n" + CLEAN.replace(",", "!"),
    "spaces": "My data\n# " + dated("2024-03-DD 00:00").replace(",\n", ",NA\n").replace(",", "   "),
    "spaces and decimal commas": CLEAN.replace(",\n", ",-\n").replace(",", " ").replace(".", ","),
    "title": "River levels,,\nExported 2024-03-20, by the office\n,,\n" + CLEAN + "\n,,\nSource: the office\n",
    "full title": "Levels,in metres,2024\n" + CLEAN,
    "numeric title": "2024\n" + CLEAN,
    "labels": "Station:,12\nDate:,2024-03-20\n" + CLEAN,
    "comments": "# time, in days, is first\n" + CLEAN.replace("\n2024-03-15", "\n# moved, 3 m, west\n2024-03-15"),
    "units": "time,007,Zürich\nUTC,m3/s,m3/s\n" + BODY,
    "foreign header": "Pegel\n\nZeit,007,Zürich\n" + BODY,
    "joined files": CLEAN.replace("2024-03-15", "\ufefftime,007,Zürich\n2024-03-15"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "row numbers": "\n".join(f"{n or ''},{line}" for n, line in enumerate(CLEAN.splitlines())),
    "time last": "007,Zürich,DATE (UTC)\n49,12,2024-03-15\n51.5,1049.25,2024-03-12\n-4.75,,2024-03-13\n",
    "notes": CLEAN.replace("\n", ',"windy,\nwet"\n').replace('"windy,\nwet"', "Notes", 1),
    "kept as text": CLEAN.replace("007", '="007"'),
    "year, month, day": dated("2024,3,DD").replace("time", "Year,Month,Day"),
    "date and time": dated("2024-03-DD,0:00").replace("time", "Date,Time"),
    "date and hour": dated("202403DD,0").replace("time", "date,hour"),
    **{word: CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "n/a", "#N/A", "NaN", "null", "-", "?", ".")},
    **{
        pattern: dated(pattern)
        for pattern in (
            *(
                "202403DD",
                "202403DD0000",
                "2024/3/DD",
                "DD/03/2024",
                "3/DD/2024 12:00:00 AM",
                "DD.3.2024",
                "DD-Mar-2024",
            ),
            *('"Tuesday, March DDth, 2024"', "2024-03-DDT00Z", "2024-03-DD 05:30:00.000+05:30", "202403DDT0100+0100"),
        )
    },
    "long": LONG,
    "long, other titles": LONG.replace("time,site,value", "Datum,Pegel,Stand"),
    "long, with row numbers": "\n".join(f"{n or 'id'},{line}" for n, line in enumerate(LONG.splitlines())),
    "long, with a flag": LONG.replace("\n", ",ok\n").replace("site,value,ok", "Station ID,level,quality"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it_reads_as_the_clean_one(way):
    assert_clean(read(SAVED[way]))


def test_a_legacy_code_page_is_read_with_a_warning_or_as_stated():
    with pytest.warns(UserWarning, match=r"line 1 is not UTF-8.*Zürich.*`encoding`"):
        assert_clean(read(CLEAN.encode("cp1252")))
    assert read("time,Тверь\n1,2\n".encode("cp1251"), encoding="cp1251").names == ("Тверь",)


@pytest.mark.parametrize(
    ("text", "message", "option", "values"),
    [
        ("t,a\n01/02/2024,1\n01/03/2024,2\n", "line 2.*'%d/%m/%Y' or '%m/%d/%Y'", {"date_format": "%m/%d/%Y"}, [1, 2]),
        ("t,a\n13/02/24 6:00,1\n14/02/24 6:00,2\n", "line 2.*no century", {"date_format": "%d/%m/%y"}, [1, 2]),
        ("t,a\n2024 032h,1\n2024 033h,2\n", "line 2.*`date_format`", {"date_format": "%Y %jh"}, [1, 2]),
        ("t,a\n1,1\n2,5\n1,2\n1,\n", "line 4.*repeats the time on line 2", {"duplicates": "mean"}, [1.5, 5]),
        ("t,a\n1,1\n2,5\n1,2\n1,\n", "`duplicates`", {"duplicates": "last"}, [2, 5]),
        ("t,site,v\n1,a,1\n1,a,2\n", "line 3.*time and site", {"duplicates": "first"}, [1]),
        ("t,a\n1,1\n2,-9999\n", r"line 3, column 'a'.*`missing` to \[-9999\]", {"missing": -9999}, [1, NAN]),
        ("t,a\n1,5\n2,900\n3,-99.9\n", r"line 4.*\[-99.9\]", {"missing": []}, [5, 900, -99.9]),
        ("t,a\n1,1\n2,9.96921e36\n", "line 3.*code", {"missing": [9.96921e36]}, [1, NAN]),
        ("t,a\n1,1\n2,M\n", "line 3, column 'a': 'M' is not a finite.*`missing`", {"missing": ["m"]}, [1, NAN]),
        ("t;a\n1;1.120\n2;963\n", "line 2.*`decimal`", {"decimal": ","}, [1120, 963]),
        ("t\ta\n1\t1,120\n", "line 2.*`decimal`", {"decimal": ","}, [1.12]),
        ("Pegel,Rhein\nZeit,a\n1,2\n", "line 1 or line 2.*`header_line`", {"header_line": 2}, [2]),
        ("t:a\n1:2\n", "`delimiter`", {"delimiter": ":"}, [2]),
        ("time,a,SD\n1,2,3\n", "'SD' could be a site.*`error_sd`", {"error_sd": "sd"}, [2]),
        ("id,time,a\n1,5,2\n2,6,3\n", "only number the rows", {"variables": "a"}, [2, 3]),
        ("t,site,u,v\n1,a,2,3\n", "`variables`", {"variables": "V"}, [3]),
        ("t,nr,v\n1,7,2\n1,8,3\n", "line 3.*`site_column`", {"site_column": "nr"}, [2, 3]),
        ("id,time,value\n1,5,2\n2,6,3\n", "only number the rows", {"variables": "value"}, [2, 3]),
        ("t,ID,WA\n1,0,2\n2,0,3\n3,1,4\n", "'ID' could name", {"variables": ["ID", "WA"]}, [0, 2, 0, 3, 1, 4]),
        ("t,day,night\n1,5,2\n", "'day' could be a site", {"variables": ["day", "night"]}, [5, 2]),
        ("t,site,value,error\n1,a,2,no\n", "line 2, column 'error'", {"error_sd": []}, [2]),
        ("a,b\nx,1\n", "line 2.*`time`", None, None),
        ("t,a\n2024-01-01 00:00Z,1\n2024-01-01 01:00,2\n", "line 3.*`timezone`", {"timezone": "UTC"}, [1, 2]),
        ("t,a\n2024-01-01 00:00 CST,1\n", "line 2.*`timezone`", {"timezone": "Asia/Shanghai"}, [1]),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_place_and_the_option_that_settles_it(text, message, option, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    if option:
        np.testing.assert_array_equal(read(text, **option).values.flatten(), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,a\n1,inf\n", "line 2, column 'a'"),
        ("time,a\n1,1_0\n", "line 2, column 'a'"),
        ("time;a\n1;1,5\n2;2.5\n", "line 3.*decimal mark ','"),
        ("time,a,a\n1,1,1\n", "two columns called 'a'"),
        ("time,a\n1,1\n2,1,2\n3,1\n", "line 3: there are 3 cells"),
        ("time,a,b\n1,1,1\n2,2,2\n3,3", "line 4: there are 2 cells"),
        ('time,a,note\n1,1,"x\n2,2,y\n', "line 2: a quote is never closed"),
        ("1,5,6\n2,6,7\n", "needs a header"),
        ("time,a\nNA,1\n2,1\n", "line 2.*not a time"),
        ("time,a\n2024-02-28,1\n2024-02-30,1\n", "line 3.*not a date"),
        ("time,a\n13/02/2024,1\n02/14/2024,1\n", "line 3.*not a date"),
        ("time,a\n1,1\n2,1\nTotal,2\n", "line 4"),
        ("time,site,value,sd\n1,a,1,0\n", "line 2.*positive error sd"),
        ("time,lon,lat\n1,2,3\n", "no column of site names"),
        ("time,ä,ö\n1,2,3\n".encode() + b"\xe4", "line 3: this is not valid UTF-8"),
        (b"PK\x03\x04\x14\x00", "a workbook"),
        ("", "needs a header"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_spreadsheets_day_counts_stay_numbers_with_a_warning():
    with pytest.warns(UserWarning, match="count of days"):
        assert read("Date,a\n45362,1\n").times.tolist() == [45362]


def test_names_and_rows_that_only_resemble_dates_and_units():
    assert read("Zeit,Gauge 10\n1,2\n").names == ("Gauge 10",)
    assert sites_in("name,x\na,.5\nb,1\n").names == ("a", "b")


def test_nines_among_their_like_are_values():
    assert read("time,a,b\n1,999,99.9\n2,1013,60\n3,456,80\n").values.isfinite().all()


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="limit of 256 MB"):
        ta.read_observations(tmp_path / "huge.csv")


@pytest.mark.parametrize("pattern", ["%Y-%m", "%Y%m", "%b %Y", "%m/%Y", "%Y,%m"])
def test_months_without_days(pattern):
    months = pd.date_range("2023-11", periods=4, freq="MS")
    title = "year,month" if "," in pattern else "month"
    data = read(f"{title},a\n" + "".join(f"{month:{pattern}},1\n" for month in months.delete(2)))
    np.testing.assert_array_equal(data.times, months)


def test_local_times_pass_through_the_hour_that_repeats():
    hours = pd.date_range("2024-10-26 23:00", periods=8, freq="30min", tz="UTC")
    for pattern in "%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M %Z":
        rows = [
            f"{hour:{pattern}},{site},{n}\n" for site in "ab" for n, hour in enumerate(hours.tz_convert("Europe/Paris"))
        ]
        data = read("time,site,value\n" + "".join(rows), timezone="Europe/Paris")
        np.testing.assert_array_equal(data.times, hours.tz_localize(None))
        assert data.values.T.tolist() == [list(range(8))] * 2
    with pytest.raises(ValueError, match=r"line 3.*happened twice"):
        read("time,a\n2024-10-27 03:00,1\n2024-10-27 02:30,2\n", timezone="Europe/Paris")
    with pytest.raises(ValueError, match=r"line 2.*does not exist"):
        read("time,a\n2024-03-31 02:30,1\n", timezone="Europe/Paris")


def test_a_long_table_brings_errors_and_places():
    text = "site,time,value,sd,x,y\ns10,1,1,0.3,3,4\ns2,2,5,0.2,0,0\ns10,1,2,0.4,3,4\n"
    data = read(text, duplicates="mean")
    assert data.names == ("s2", "s10")
    assert data.sites.distances()[0, 1] == 5
    np.testing.assert_allclose(data.values, [[NAN, 1.5], [5, NAN]])
    np.testing.assert_allclose(data.error_sd, [[1, 0.25], [0.2, 1]])


def test_sites_match_by_name_in_any_order_and_case():
    sites = sites_in("Stations\nY (km);Station;X (km)\n0;extra;9\n4;B;3,0\n0;007;0\n")
    data = read("time,b,007\n1,1,2\n", sites)
    assert data.names == data.sites.names == ("B", "007", "extra")
    np.testing.assert_array_equal(data.values, [[1, 2, NAN]])
    assert data.sites.distances()[1].tolist() == [5, 0, 9]
    with pytest.raises(ValueError, match=r"not among the sites: 7\. One of the files has lost its leading zeros"):
        read("time,b,7\n1,1,2\n", sites)


def test_a_site_that_first_reports_in_added_rows_leaves_the_order_alone():
    sites, text = sites_in("name,x\nx,0\nname,1\na,2\n"), "time,site,value\n1,x,1\n"
    assert read(text, sites).names == read(text + "2,a,1\n", sites).names == ("a", "name", "x")


def test_degrees_have_no_thousands():
    lon, lat = sites_in("id;Latitude;Longitude\n1;39,933;-91,404\n").lon_lat()
    assert (lon.item(), lat.item()) == pytest.approx((-91.404, 39.933))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x\na,1\na,2\n", "line 3.*repeats the name on line 2"),
        ("name,lon,lat\na,41,-91\n", "line 2, column 'lat'.*swapped"),
        ("name,lon,lat\na,1,1\nb,1,\n", "line 3.*Every site needs its place"),
        ("lon,lat\n1,2\n", "needs a column of names"),
    ],
)
def test_a_bad_table_of_sites_is_refused_with_the_place(text, message):
    with pytest.raises(ValueError, match=message):
        sites_in(text)


def test_pandas_objects_in_both_layouts():
    wide = pd.read_csv(io.StringIO(CLEAN), parse_dates=["time"])
    indexed, long = wide.set_index("time"), wide.melt("time", var_name="site")
    series = long.set_index(["site", "time"])["value"]
    for frame in (
        *(wide, wide[::-1], wide.rename(columns={"time": "Zeit"}), indexed.rename_axis(None), indexed.to_period("D")),
        *(indexed.tz_localize("UTC").tz_convert("Asia/Tokyo"), indexed.astype("Float64").fillna(pd.NA)),
        *(long, long.astype({"site": "category"}), series, series.rename_axis([None, None]), series.swaplevel()),
    ):
        assert_clean(ta.read_observations(frame))
    one = ta.read_observations(indexed["007"], pd.DataFrame({"x": [3.0]}, index=["007"]))
    assert (one.names, one.sites.coordinates.item(), len(one)) == (("007",), 3, 4)
    assert ta.read_observations(pd.DataFrame({"t": [5, 7], "a": [1, 2]})).times.tolist() == [5, 7]
    assert ta.read_observations(pd.DataFrame(np.ones((3, 2)))).names == ("0", "1")
    assert ta.read_observations(pd.DataFrame({"a": np.float32([1, -999.9])}), missing=-999.9).values[1].isnan()


def test_other_sources_take_only_the_options_that_apply():
    array = xr.DataArray(np.ones((2, 3)), {"time": [1, 3], "x": [0.0, 1, 2]}, name="level")
    array.to_netcdf("grid.dat")
    for source in array, "grid.dat":
        assert ta.read_observations(source, interval=1).values.shape == (3, 3)
        assert ta.read_sites(source).size == 3
        with pytest.raises(ValueError, match="`decimal` does not apply to NetCDF"):
            ta.read_observations(source, decimal=",")
    data = ta.read_observations(torch.ones(4, 2), ta.Line(2))
    assert ta.read_observations(data) is data
    assert data.sites.has_geometry


def test_names_stay_text_in_a_table_that_we_write(tmp_path):
    names = ["007", "=SUM(A1)", "-x", "@y", "1e5", "3/4", "'s", "Zürich, 2", "2a"]
    write_table(tmp_path / "out.csv", ["time", *names], [[1, None, *[-0.1 - 0.2] * 8]])
    header = next(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert header[1:] == [f"'{name}" for name in names[:-2]] + names[-2:]
    data = ta.read_observations(tmp_path / "out.csv")
    assert data.names == tuple(names)
    np.testing.assert_array_equal(data.values, [[NAN, *[-0.1 - 0.2] * 8]])


@given(
    st.lists(st.tuples(*[st.floats(-90, 90) | st.just(NAN)] * 2), min_size=1, max_size=6),
    st.sampled_from([";", "\t", "|", ",", " "]),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y %H:%M", "%d-%b-%Y"]),
    st.booleans(),
    st.randoms(),
)
def test_whatever_pandas_writes_comes_back_exactly(rows, delimiter, pattern, is_long, random):
    frame = pd.DataFrame(rows, pd.date_range("2024-02-27", periods=len(rows), name="time"), ["01", "b c"])
    table = frame.melt(ignore_index=False, var_name="site") if is_long else frame
    table = table.iloc[random.sample(range(len(table)), len(table))]
    mark = "," if delimiter == ";" else "."
    data = read(table.to_csv(sep=delimiter, decimal=mark, date_format=pattern, na_rep="NA"), decimal=mark)
    assert data.names == ("01", "b c")
    np.testing.assert_array_equal(data.values, frame)
    np.testing.assert_array_equal(data.times, frame.index)


TITLES = st.sampled_from(
    ["time", "date", "year", "month", "hour", "site", "id", "value", "sd", "lon", "lat", "x", "", "#"]
)
CELLS = st.sampled_from(
    [
        *(
            "1",
            "2",
            "007",
            "1,5",
            "1.234",
            "-9999",
            "1e308",
            "-1e308",
            "1e-320",
            "9" * 30,
            "inf",
            "NA",
            "",
            '"',
            "a",
            "#",
        ),
        *("2024-03-01", "2024-03-31 02:30", "0001-01-01 00:00+23", "9999-12-31 24:00", "1/2/03", "20240301", "12:00"),
    ]
) | st.text(max_size=4)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "duplicates": st.just("mean"),
        "timezone": st.sampled_from(["Europe/Paris", "Europe/Paris", "Europe", ""]),
        "missing": st.lists(CELLS | st.floats(), max_size=1),
    },
) | st.dictionaries(
    st.sampled_from(
        ["time", "site_column", "variables", "error_sd", "date_format", "delimiter", "encoding", "interval"]
    ),
    TITLES | CELLS | st.sampled_from(["%Y-%m-%d", "%H", "%Q", "%d%d", "%Y %z", "hex", "idna", "1 month"]),
    max_size=1,
)


@st.composite
def tables(draw):
    width, delimiter = draw(st.integers(1, 4)), draw(st.sampled_from(",;\t "))
    columns = [draw(st.lists(CELLS, min_size=1, max_size=2)) for _ in range(width)]
    rows = [[draw(st.sampled_from(cells)) for cells in columns] for _ in range(draw(st.integers(0, 3)))]
    header = draw(st.lists(TITLES, min_size=width, max_size=width))
    return "\n".join(delimiter.join(row) for row in (header, *rows))


@settings(max_examples=400)
@given(tables() | st.binary(max_size=30), OPTIONS)
@example("time,a\n-1e308,1\n1e308,1\n", {})
def test_any_file_gives_observations_or_a_clear_error(content, options):
    data = value_or_clear_error(lambda: read(content, **options))
    assert data is None or (not data.values.isinf().any() and len(data.times) == len(data.elapsed) == len(data))


@settings(max_examples=150)
@given(tables())
def test_any_file_gives_sites_or_a_clear_error(text):
    sites = value_or_clear_error(lambda: sites_in(text))
    assert sites is None or sites.coordinates.isfinite().all()


@settings(max_examples=150)
@given(
    st.dictionaries(
        TITLES,
        st.one_of(
            st.lists(kind | st.none(), min_size=2, max_size=2)
            for kind in (st.floats(), st.integers(), CELLS, st.datetimes(), st.booleans(), st.lists(st.none()))
        ),
        max_size=4,
    )
)
def test_any_frame_gives_observations_or_a_clear_error(columns):
    frame = pd.DataFrame({title: pd.Series(cells, dtype=object) for title, cells in columns.items()})
    with contextlib.suppress(OverflowError):
        frame = frame.infer_objects()
    data = value_or_clear_error(lambda: ta.read_observations(frame))
    assert data is None or not data.values.isinf().any()


@pytest.mark.parametrize(
    "cells, date_format, dates",
    [
        ("870630 870701 870702", "%y%m%d", "1987-06-30 1987-07-01 1987-07-02"),
        ("2020365 2020366 2021001", "%Y%j", "2020-12-30 2020-12-31 2021-01-01"),
        ("2020.09 2020.1 2020.11 2020.12 2021.01", "%Y.%m", "2020-09 2020-10 2020-11 2020-12 2021-01"),
    ],
)
def test_dates_that_pass_for_numbers_are_questioned(cells, date_format, dates):
    text = "date,a\n" + "".join(f"{cell},1\n" for cell in cells.split())
    with pytest.raises(ValueError, match=f"line 2.*`date_format` to '{date_format}'"):
        read(text)
    for source in "y.csv", pd.read_csv("y.csv"):
        data = ta.read_observations(source, date_format=date_format)
        np.testing.assert_array_equal(data.times, np.array(dates.split(), "datetime64[us]"))
    assert read(text, interval=1).times[0] == float(cells.split()[0])


@pytest.mark.parametrize(
    "text, message, options, values",
    [
        ("a,b\n2,1\n1,2\n5,3\n", "'a' could be a site, or times", {"time": "a", "interval": 1}, [2, 1, NAN, NAN, 3]),
        ("time,a,a_sd\n1,5,0.1\n", "'a_sd' could be a site, or describe 'a'", {"variables": "a"}, [5]),
        ("time,A,A (flag)\n1,5,0\n", "describe 'A'", {"variables": "A"}, [5]),
        (
            "year,doy,a\n2020,366,1\n2021,2,3\n",
            "'doy' could be",
            {"time": ["year", "doy"], "date_format": "%Y %j", "interval": "1D"},
            [1, NAN, 3],
        ),
        (
            "year,Jan,Feb,Mar,Apr,May,June,July,Aug,Sep,Oct,Nov,Dec\n2000" + ",1" * 12,
            "each month",
            {"variables": "May"},
            [1],
        ),
        ("time,a\n1,-999\n2,-8888\n3,7\n4,8\n", r"to \[-999, -8888\]", {"missing": [-999, -8888]}, [NAN, NAN, 7, 8]),
        ("time,site,height,rain\n1,a,9,2\n", "one of: height, rain[.]", {"variables": "rain"}, [2]),
    ],
)
def test_what_would_be_misread_names_the_option_that_reads_it(text, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    np.testing.assert_array_equal(read(text, **options).values.ravel(), values)


def test_evenly_spaced_times_need_no_known_title_in_any_order():
    assert read("Jahr,a\n2003,3\n2001,1\n2002,2\n").values.ravel().tolist() == [1, 2, 3]


def test_quantities_and_units_are_not_mixed_silently():
    with pytest.raises(ValueError, match=r"line 3.*'NO2' differs from this site's 'O3' on line 2"):
        read("time,site,parameter,value\n1,a,O3,5\n1,a,NO2,9\n", duplicates="mean")
    with pytest.warns(UserWarning, match=r"line 3.*'ppm' differs from 'ppb'"):
        read("time,site,value,unit\n1,a,5,ppb\n1,b,0.006,ppm\n")
    assert len(read("time,site,value,unit\n1,a,5,ppb\n2,a,,-\n3,a,6,PPB\n4,a,6,\n")) == 4


def test_a_site_in_two_cases_is_pointed_out():
    with pytest.warns(UserWarning, match=r"line 3.*'mill' differs only in case from 'Mill'"):
        read("time,site,value\n1,Mill,5\n2,mill,6\n")


def test_text_that_follows_the_time_is_not_taken_for_the_site():
    assert read("time,lon,lat,run,sst\n1,0,0,early,5\n1,9,0,early,6\n").sites is None


def test_durations_are_hours_as_in_xarray():
    assert ta.read_observations(pd.Series([1, 2], pd.to_timedelta([30, 60], "min"))).times.tolist() == [0.5, 1]


def test_labels_are_never_dropped_from_a_labelled_array():
    frame = pd.DataFrame({"b": [1.0, 2], "a": [3.0, 4]}, [1, 3])
    for labelled in frame, frame["a"], xr.DataArray(frame):
        with pytest.raises(TypeError, match="read_observations"):
            ta.Observations(labelled)
    assert len(ta.Observations(frame["a"], frame.index, interval=1)) == 3
