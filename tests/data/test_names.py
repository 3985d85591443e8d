"""Names that look alike are one name, wherever two of them meet."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchassim as ta

PLAIN = "Zürich Mill"
pytestmark = pytest.mark.parametrize(
    "odd",
    [
        "Zürich\xa0Mill",
        "Zürich\u202f Mill",
        "Zü\u200brich Mill\u200e",
        "Zu\u0308rich\u3000Mill",
        "\uff3aü\xadrich Mill",
    ],
    ids=ascii,
)


def stations(*names):
    return xr.DataArray(np.ones((2, len(names))), {"time": [1, 2], "station": list(names)}, name="v")


def test_a_long_table_has_one_site(odd, tmp_path):
    frame = pd.DataFrame({"time": [1, 2, 3], "site": [odd, PLAIN, odd], "value": [4, 5, 6]})
    frame.to_csv(tmp_path / "y.csv", index=False)
    for source in frame, tmp_path / "y.csv":
        data = ta.read_observations(source)
        assert (data.names, data.values.tolist()) == ((PLAIN,), [[4], [5], [6]])


def test_sites_and_options_match_either_spelling(odd):
    for ours, theirs in (odd, PLAIN), (PLAIN, odd):
        wide = pd.DataFrame({"time": [1], ours: [4], "b": [5]})
        places = pd.DataFrame({"name": ["b", theirs], "x": [0, 7]})
        assert ta.read_observations(wide, places).sites.coordinates.tolist() == [[7], [0]]
        assert ta.read_observations(wide, variables=theirs).values.tolist() == [[4]]
        data = ta.read_observations(wide)
        assert data.names == (ours, "b")
        assert data.hold_out([theirs]).held_out[0, 0] == 4
        assert data.arranged_for(ta.Sites(2, ["b", theirs])).values.tolist() == [[5, 4]]
        assert ta.read_observations(stations(ours), places).values[0].isnan().tolist() == [True, False]
        both = xr.Dataset({ours: stations("a"), "b": 2 * stations("a")})
        assert ta.read_observations(both, variables=theirs).values.tolist() == [[1], [1]]


def test_two_spellings_are_not_two_sites(odd):
    with pytest.raises(ValueError, match="two columns called"):
        ta.read_observations(pd.DataFrame({"time": [1], odd: [4], PLAIN: [5]}))
    with pytest.raises(ValueError, match="repeats the name"):
        ta.read_sites(pd.DataFrame({"name": [odd, PLAIN], "x": [0, 7]}))
    with pytest.raises(ValueError, match="own name"):
        ta.read_observations(stations(odd, PLAIN))
    assert len(ta.Sites(3, [odd, "x2", "x²"])) == 3
