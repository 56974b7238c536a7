"""Damaged files give a result or a clear error, and nothing else. `make fuzz` runs many more."""

import contextlib
import io
import json
import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mralp
from mralp._io.numbers import read_numbers
from mralp._io.readers import read_table
from mralp._io.table import Reading
from tests.io.test_model_file import VERSION_2, VERSION_3, VERSION_4, VERSION_5, members, rewrite
from tests.io.test_tables import FORMS

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0"))
fuzz = settings(
    max_examples=EXAMPLES or 150, derandomize=not EXAMPLES, deadline=None, database=None
)
SEEDS = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
TOKENS = [
    text.encode()
    for text in ('"', ",", ";", "\n", "\t", " ", "#", "\0", "x", "1e999", "²", "-", ".")
]
MODELS = {name: members(name) for name in ("adaptive", "tapered")}
MODELS |= {name: members(name, VERSION_2) for name in ("local", "globe")}
MODELS |= {name: members(name, VERSION_3) for name in ("censored", "tweedie")}
MODELS |= {name: members(name, VERSION_4) for name in ("plane", "inputs", "panel")}
MODELS |= {name: members(name, VERSION_5) for name in ("survey", "network", "hurdle")}
places = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


@contextlib.contextmanager
def clear_errors():
    """Only our own messages may come out, and those name the file."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except (ValueError, MemoryError) as error:
            if not any(word in str(error) for word in ("fuzz", "needs about", "correlations=")):
                raise


@fuzz
@given(
    st.sampled_from(SEEDS),
    st.lists(
        st.tuples(places, st.integers(0, 30), st.sampled_from(TOKENS) | st.binary(max_size=3))
    ),
    st.sampled_from([["x", "y", "z"], ["1", "2"], ["²"]]),
)
def test_tables(path, content, edits, names):
    for place, length, text in edits:
        place %= len(content) + 1
        content = content[:place] + text + content[place + length // 10 :]
    path.write_bytes(content)
    with clear_errors():
        table = read_table(path, names, Reading(), everything=True)
        numbers = read_numbers(table, [table.find(name) for name in names], Reading())
        assert numbers.shape == (len(table.lines), len(names))
        assert not np.isinf(numbers).any()


def use(path):
    with clear_errors():
        model = mralp.load(path)
        assert model.predict(np.full((3, model.n_features_in_), 1.0), True)[0].shape == (3,)
        assert "Log-likelihood" in model.summary()


@fuzz
@given(
    st.sampled_from(list(MODELS)),
    st.lists(
        st.tuples(places, places, st.integers(-3, 3) | st.integers(-300, 300)),
        min_size=1,
        max_size=3,
    ),
)
def test_arrays_of_a_model(path, name, edits):
    contents = dict(MODELS[name])
    arrays = [member for member in contents if member.endswith(".npy")]
    for which, place, change in edits:
        member = arrays[which % len(arrays)]
        contents[member] = array = np.load(io.BytesIO(MODELS[name][member]))
        if array.size:
            array.flat[place % array.size] += change
    use(rewrite(path, contents))


json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "exact", "Sum", "all", "nugget"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("type"), inner),
    max_leaves=4,
)


def slots(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


@fuzz
@given(st.sampled_from(list(MODELS)), places, json_values)
def test_header_of_a_model(path, name, place, value):
    header = json.loads(MODELS[name]["model.json"])
    everywhere = list(slots(header))
    holder, key = everywhere[place % len(everywhere)]
    holder[key] = value
    use(rewrite(path, MODELS[name] | {"model.json": json.dumps(header)}))
