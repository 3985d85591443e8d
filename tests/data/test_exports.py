"""Made-up rows in the layouts in which agencies publish station data."""

from pathlib import Path

import numpy as np
import pytest

import torchassim as ta

pytestmark = [pytest.mark.usefixtures("in_tmp_path"), pytest.mark.filterwarnings("error")]


def read(text, **options):
    Path("y.txt").write_text(text, encoding="utf-8")
    return ta.read_observations("y.txt", **options)


def stacked(title, levels):
    rows = (f"2021-05-{day:02},{kind},A,{level + day % 4}\n" for day in range(1, 9) for kind, level in levels.items())
    return f"date,{title},station,value\n" + "".join(rows)


@pytest.mark.parametrize("duplicates", [None, "mean", "first", "last"])
@pytest.mark.parametrize(
    ("title", "levels"),
    [
        ("datatype", {"TMAX": 20, "TMIN": 10}),
        ("Parameter Code", {44201: 3, 42602: 3}),
        ("CharacteristicName", {"Zinc": 1, "Lead": 1}),
        ("what", {"NO2": 20, "O3": 20}),
        ("instrument", {"temperature": 20, "humidity": 20}),
        ("name", {"Air temperature": 20, "Wind speed": 20}),
        ("device", {"d1": 1000, "d2": 60}),
        ("Messgröße", {"Druck": 1000, "Feuchte": 60}),
    ],
)
def test_quantities_in_one_column_are_never_merged(title, levels, duplicates):
    with pytest.raises(ValueError, match=f"column '{title}'.*rows of one") as refusal:
        read(stacked(title, levels), duplicates=duplicates)
    assert "`duplicates`" not in str(refusal.value)


def test_repeated_readings_may_still_be_merged():
    for title in "replicate", "POC", "qc_flag":
        assert read(stacked(title, {"a": 0, "b": 4}), duplicates="mean").values[0].item() == 3
    assert read(stacked("probe", {"a": 0, "b": 0.5}), duplicates="mean").values[0].item() == 1.25
    with pytest.raises(ValueError, match=r"column 'Gerät'.*only if.*`duplicates`"):
        read(stacked("Gerät", {"a": 0, "b": 0.2}))
    with pytest.warns(UserWarning, match="column 'Gerät'"):
        assert read(stacked("Gerät", {"a": 0, "b": 0.2}), duplicates="mean").values[0].item() == pytest.approx(1.1)
    assert len(read("time,site,value,weather\n1,a,5,rain\n2,a,6,snow\n")) == 2


@pytest.mark.parametrize(("title", "levels"), [("half", {"am": 10, "pm": 12}), ("code", {60: 900, 65: 3})])
def test_unlike_rows_are_merged_only_on_request_and_with_a_warning(title, levels):
    with pytest.raises(ValueError, match=f"column '{title}'.*not alike") as refusal:
        read(stacked(title, levels))
    assert "`duplicates`" not in str(refusal.value)
    with pytest.warns(UserWarning, match=f"column '{title}'.*right only if"):
        data = read(stacked(title, levels), duplicates="mean")
    assert data.values[0].item() == sum(levels.values()) / 2 + 1


def test_a_column_of_quantities_is_found_in_a_wide_table_too():
    text = "time,element,north,south\n1,TMAX,20,21\n1,TMIN,10,11\n"
    for options in {}, {"variables": ["north", "south"], "duplicates": "mean"}:
        with pytest.raises(ValueError, match=r"column 'element'.*rows of one"):
            read(text, **options)


def test_quantities_do_not_pass_for_sites_in_silence():
    text = "time,datatype,value\n1,A1,20\n1,B2,10\n"
    with pytest.warns(UserWarning, match="'datatype'.*different quantities"):
        read(text)
    assert read(text, site_column="datatype").names == read(text.replace("datatype", "variable")).names


@pytest.mark.parametrize(
    "header",
    ["decimal date,average,ndays,sdev,unc", "decimal,average", "mean,unc", "average,ndays,trend", "level,flag,other"],
)
def test_columns_that_describe_a_series_are_not_sites(header):
    titles = header.split(",")
    text = f"year,month,{header}\n" + "".join(f"1990,{month}{',7' * len(titles)}\n" for month in (1, 2))
    with pytest.raises(ValueError, match="`variables`"):
        read(text)
    assert read(text, variables=titles).names == tuple(titles)


@pytest.mark.parametrize(
    "header", ["TMAX,TMIN,PRCP", "air_temp,Rel. Humidity,q", "a (m/s),b (hPa),c", "a,b,c\nUTC,m/s,hPa,hPa"]
)
def test_columns_of_different_quantities_are_pointed_out(header):
    text = f"time,{header}\n1,2,3,4\n"
    with pytest.warns(UserWarning, match="different quantities.*`variables`"):
        names = read(text).names
    assert read(text, variables=names).names == names


@pytest.mark.parametrize("header", ["SD,UNC,MO", "temp_a,temp_b,temp_c", "Mill (north),Mill (south),c", "x,y,z"])
def test_sites_that_only_resemble_quantities(header):
    assert read(f"year,{header}\n2001,2.5,3,4\n").names == tuple(header.split(","))


@pytest.mark.parametrize(
    "titles", ["SITE_LATITUDE,SITE_LONGITUDE", "Station Lat,Station Lon", "dec_lat_va,dec_long_va", "lat_dd,lon_dd"]
)
def test_coordinates_under_longer_titles(titles):
    text = f"Date,Site ID,PM,{titles}\n01/13/2020,1,5,41.5,-91\n01/13/2020,2,6,42.5,-92\n"
    np.testing.assert_allclose(np.stack(read(text).sites.lon_lat()), [[-91, -92], [41.5, 42.5]])
    with pytest.warns(UserWarning, match="without coordinates"):
        assert not read(text + "01/14/2020,2,6,42.6,-92\n").sites.has_geometry


def test_a_local_date_and_time_among_other_columns():
    data = read(
        "State,Site Num,Date Local,Time Local,Sample\n6,7,2020-01-01,03:00,5\n6,8,2020-01-01,03:00,6\n",
        variables="Sample",
    )
    assert (data.names, str(data.times[0])[:13]) == (("7", "8"), "2020-01-01T03")


@pytest.mark.parametrize("duplicates", [None, "mean"])
@pytest.mark.parametrize("month", ["2020-01-", "202001"])
def test_a_stations_number_in_the_first_column_is_no_time(month, duplicates):
    text = "nummer,datum,wert\n" + "".join(f"44,{month}0{day},{day + 4}\n" for day in (1, 2, 3))
    with pytest.raises(ValueError, match=r"seems to be (a date|no time).*`time`"):
        read(text, variables="wert", duplicates=duplicates)
    data = read(text, time="datum", site_column="nummer")
    assert (data.names, data.values.flatten().tolist()) == (("44",), [5, 6, 7])


RDB = "# A note, with commas\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"


def test_rdb_has_a_row_of_formats_above_each_site():
    text = "".join(f"{RDB}USGS\t0{site}\t2020-01-01 00:00\tEST\t{site}00\tA\n" for site in (1, 2))
    data = read(text, variables="1_00060")
    assert (data.names, data.values.tolist()) == (("01", "02"), [[100, 200]])
    Path("s.rdb").write_text(
        "agency_cd\tsite_no\tdec_lat_va\tdec_long_va\n5s\t15s\t16s\t16s\nU\t01\t4\t5\nU\t02\t6\t7\n"
    )
    assert ta.read_sites("s.rdb").names == ("01", "02")


def test_rdb_times_follow_their_column_of_zones():
    text = RDB + "USGS\t01\t2020-11-01 01:00\tEDT\t1\tA\nUSGS\t01\t2020-11-01 01:00\tEST\t2\tA\n"
    with pytest.raises(ValueError, match="`timezone`"):
        read(text, variables="1_00060", duplicates="mean")
    assert read(text, variables="1_00060", timezone="America/New_York").values.tolist() == [[1], [2]]


def test_notes_after_a_row_and_marks_after_a_number():
    text = (
        "Somewhere\nLocation: 1000E 2000N, Lat 51.0 Lon -1.0, 60 metres amsl\n"
        "Estimated data is marked with a * after the value.\nMissing data (more than 2 days) is marked by  ---.\n"
        "   yyyy  mm   tmax    rain     sun\n              degC      mm   hours\n"
        "   2020  10   14.5    50.0     ---\n   2020  11   11.0    61.5*   70.1#  Provisional\n"
        "   2020  12    8.5    72.0     ---   Change of site in 2020\nSite closed\n"
    )
    data = read(text, variables="tmax")
    assert (data.values.flatten().tolist(), str(data.times[-1])[:7]) == ([14.5, 11, 8.5], "2020-12")
    with pytest.warns(UserWarning, match=r"line 8.*'61.5\*'.*`missing`"):
        assert read(text, variables="rain").values.flatten().tolist() == [50, 61.5, 72]
    assert read(text, variables="rain", missing="61.5*").values[1].isnan()


@pytest.mark.parametrize(
    "text",
    [
        "time value site\n1 5 North\n2 6 North Mill\n3 7 North\n",
        "time a b\n1 2 3\n2 1 234 NA\n3 4 5\n",
        "time,a,b\n1,2,3\n2,1,5,x\n3,4,5\n",
    ],
)
def test_a_cell_that_was_split_is_no_note(text):
    with pytest.raises(ValueError, match="line 3: there are 4 cells"):
        read(text)


BUOY = (
    "#YY  MM DD hh mm WSPD PRES\n#yr  mo dy hr mn m/s  hPa\n2020 01 02 03 40 5.0 1001.0\n2020 01 02 04 40 99.0 1002.0\n"
)
PARTS = ["YY", "MM", "DD", "hh", "mm"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            {"time": PARTS, "date_format": pattern}
            for pattern in ("%Y %m %d %H %M", "%Y%m%d%H%M", "%Y-%m-%d %H:%M", "%Y/%m/%d")
        ),
    ],
    ids=str,
)
def test_a_header_above_a_commented_row_of_units(options):
    data = read(BUOY, variables="PRES", **options)
    assert (data.values.flatten().tolist(), str(data.times[0])[:16]) == ([1001, 1002], "2020-01-02T03:40")


def test_a_buoys_99_is_pointed_out():
    with pytest.warns(UserWarning, match=r"line 4.*`missing` to \[99\]"):
        read(BUOY, variables="WSPD")


@pytest.mark.parametrize(
    ("cells", "pattern"),
    [("2020,32,130", "%Y %j %H%M"), ("2020,32,130", "%Y %j"), ("Feb,1,2020,1,30", "%b %d %Y %H %M")],
)
def test_a_date_format_may_have_a_part_for_each_column(cells, pattern):
    titles = list("abcde"[: cells.count(",") + 1])
    data = read(f"{','.join(titles)},v\n{cells},1\n", time=titles, date_format=pattern)
    assert str(data.times[0])[:16] == "2020-02-01T01:30"
