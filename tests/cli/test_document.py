import copy
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from clear_errors import value_or_clear_error
from hypothesis import given, settings
from hypothesis import strategies as st

import torchassim as ta
from torchassim.cli.document import ConfigError, dump_document, load_document
from torchassim.cli.experiment import load_experiment

pytestmark = pytest.mark.usefixtures("in_tmp_path")

CONFIG = """\
data:
  observations: y.csv
  sites: sites.csv
  holdout: ["007", "1.10", "Zürich"]
model:
  dynamics: {type: AR1, coefficient: 0.5}
  initial:
    mean: 0
    covariance: {type: Diagonal, variance: 1}
  model_error: {type: Exponential, variance: {prior: LogNormal, median: 1, scale: 1}, length: 2}
  observation_error: {type: Diagonal, variance: 1e-3}
filter:
  members: 4
  learners:
    - type: Laplace
      draws: 2
run: {progress: false}
"""


def write(content):
    Path("c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    Path("y.csv").write_text("time,7,007,1.10,Zürich\n1,1,2,3,4\n2,1,2,3,4\n", encoding="utf-8")
    Path("sites.csv").write_text("name,x\n7,0\n007,1\n1.10,2\nZürich,3\n", encoding="utf-8")
    return Path("c.yaml")


SAVED = {
    **{name: CONFIG.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "CRLF": CONFIG.replace("\n", "\r\n"),
    "tabs": CONFIG.replace("  ", "\t").replace(": ", ":\t"),
    "tabs and spaces": CONFIG.replace("    ", "\t"),
    "no-break spaces": CONFIG.replace(" ", "\xa0"),
    "unquoted names": CONFIG.replace('"', ""),
    "curly quotes": CONFIG.replace('"007"', "\u201c007\u201d"),
}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("way", SAVED)
def test_a_config_as_people_save_it_reads_as_the_clean_one(way):
    clean = load_document(write(CONFIG))
    assert load_document(write(SAVED[way])) == clean == load_document(write(dump_document(clean)))


def test_names_keep_their_zeros_and_numbers_may_be_quoted():
    overrides = ["data.holdout=[007, 1.10]", "filter.members='6'", "run.progress=no"]
    experiment = load_experiment(write(CONFIG), overrides)
    assert experiment.data.held_out[0].isfinite().tolist() == [False, True, True, False]
    assert (experiment.filter.members, experiment.options["progress"]) == (6, False)


def test_a_readers_message_names_the_key_that_settles_it():
    config = write(CONFIG)
    Path("y.csv").write_text("time;7;007\n01/02/2024;1,500;-9999\n02/02/2024;2;3\n")
    Path("sites.csv").write_text("name;x\n7;0\n007;1,250\n")
    overrides = ["data.holdout=null"]
    for cure in "data.sites.decimal=,", "data.decimal=,", "data.date_format=%d/%m/%Y", "data.missing=-9999":
        with pytest.raises(ConfigError, match=f"Set `{cure.partition('=')[0]}`"):
            load_experiment(config, overrides)
        overrides.append(cure)
    data = load_experiment(config, overrides).data
    np.testing.assert_array_equal(data.values, [[1.5, np.nan], [2, 3]])
    assert data.sites.distances()[0, 1] == 1.25


def test_the_docs_name_every_option_of_the_reader():
    page = (Path(__file__).parents[2] / "docs/tables.md").read_text()
    assert all(f"`{name}`" in page for name in inspect.signature(ta.read_observations).parameters)


def test_any_sites_may_be_a_file_and_required_ones_default_to_the_datas():
    config = write(CONFIG)
    Path("state.csv").write_text("name,x\nwest,0\neast,3\n")
    model = load_experiment(config, ["model.sites=state.csv", "model.operator={type: Interpolation}"]).filter.model
    assert (model.sites.names, model.operator.sites.names) == (("west", "east"), ("7", "007", "1.10", "Zürich"))


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
MERGES = "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(40))
CHAIN = "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (2**20 + 1), "limit of 1 MB"),
        ("a: " + "[" * 100_000, "limit of 50 levels"),
        (CHAIN, "line 51.*limit of 50 levels"),
        (LAUGHS, "line 19.*limit of 1,000,000 values"),
        (MERGES, "limit of 1,000,000 values"),
        ("a: &a [*a]", "contains it"),
        ("a: !!python/object/apply:os.getcwd []", "not allowed"),
        ("a: 1\na: 2", "duplicate key"),
        ("a:\n    b:\n\tc: 1\nd:\n        e: 1\n", "line 3.*width of a tab"),
        (CONFIG.replace("0.5}", "0,5}"), "model.dynamics: .*decimal point"),
        (CONFIG.replace("members: 4", "members: 4,0"), "filter.members: .*decimal point"),
    ],
    ids=lambda text: text[:20],
)
def test_a_config_beyond_the_limits_or_unclear_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        load_experiment(write(text))


PIECES = [*"[]{}:,-?#|>'\"\\\t\n %", ": ", "\n  ", "a", "007", "1e3", "&a ", "*a", "<<", "=", "2024-13-45", "0x", "0o9"]
PIECES += [
    "!!int ",
    "!!bool ",
    "!!float ",
    "!!map ",
    "!!set ",
    "!x ",
    "---",
    "%YAML 1.3\n",
    "\\UFFFFFFFF",
    "_",
    "holdout",
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=8).map("".join)


@settings(max_examples=300)
@given(TEXTS | TEXTS.map("a: {}".format) | st.binary(max_size=20), st.lists(TEXTS.map("a.0={}".format), max_size=1))
def test_any_text_gives_a_document_that_can_be_saved_or_a_clear_error(content, overrides):
    document = value_or_clear_error(lambda: load_document(write(content), overrides))
    assert document is None or load_document(write(dump_document(document))) == document


def key_paths(node, path=()):
    yield path
    for key, child in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield from key_paths(child, (*path, key))


WORDS = st.sampled_from(
    [
        *("type", "prior", "function", "trained", "unknown", "product", "reciprocal", "path", "sites", "simulate"),
        *("seed", "weights", "unknowns", "missing", "variance", "Diagonal", "Line", "math.pi", "y.csv", "", ".", "~x"),
    ]
)
VALUES = st.recursive(
    WORDS | st.sampled_from([None, True, 0, -1, 3, 0.5, 1e308, float("nan"), 10**400]),
    lambda values: st.lists(values, max_size=2) | st.dictionaries(WORDS, values, max_size=2),
    max_leaves=3,
)


@settings(max_examples=150)
@given(st.data())
def test_any_value_anywhere_gives_an_experiment_or_a_clear_error(choices):
    document = copy.deepcopy(load_document(write(CONFIG)))
    *parents, key = choices.draw(st.sampled_from(list(key_paths(document))[1:]))
    node = document
    for parent in parents:
        node = node[parent]
    node[choices.draw(st.just(key) | WORDS) if isinstance(node, dict) else key] = choices.draw(VALUES)
    experiment = value_or_clear_error(lambda: load_experiment(write(dump_document(document))))
    assert experiment is None or dump_document(experiment.resolved)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torchassim", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "nile" in done.stdout
    assert not {"torch", "numpy", "pandas", "pydantic"} & set(done.stderr.split())
