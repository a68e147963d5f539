"""Study files as people type them: each gives a model, or our own error with the fix."""

import math
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epifem
from epifem.study import library
from epifem.study.schema.study_file import KEY_NAMES

RABIES = library.path("rabies").read_text()


def typed(folder, text):
    path = folder / "typed.toml"
    path.write_text(text, encoding="utf-8", errors="surrogatepass")
    return epifem.load(path)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("3 × 10⁻²", 0.03),
        ("β² — 1", 8),
        ("2·π", 2 * math.pi),
        ("\N{GREEK SMALL LETTER MU} ∗ 2", 10),
        ("1\u200b +\u00a02", 3),
        ("e\u0301 / 2", 3.5),
    ],
)
def test_pasted_formula_means_what_it_shows(tmp_path, formula, expected):
    text = f'[parameters]\n"β" = 3\n"\N{MICRO SIGN}" = 5\n"é" = 7\nv = "{formula}"'
    assert typed(tmp_path, text).parameters["v"] == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("β = 0.3", 'Write it as `"β" = 0.3`'),
        ("a = −0.3", "Write it as `a = -0.3`"),
        ("a = .5", "Write it as `a = 0.5`"),
        ("a = 2×3 // per day", 'Write it as `a = "2×3"`'),
        ("a = 30%", 'Write it as `a = "30/100"`'),
        ("a = (0, 1)", "Write it as `a = [0, 1]`"),
        ("a: 3", "Write it as `a = 3`"),
        ("a = False", "Write it as `a = false`"),
        ("a = 0,5", "decimals with a point"),
        ("a = “0.5”", "straight quotes"),
        ('a = "C:\\Users"', "/ in place of \\"),
        ('a = "2t"', 'write "*"'),
        ('a = "ln(2)"', "Write log(a)"),
        ('a = "e^2"', "Write exp(1)"),
        ('a = "1 000"', "no spaces"),
        ('"t²" = 1', "needs a name of letters"),
    ],
)
def test_mistyped_line_gets_its_number_and_the_fix(tmp_path, line, fix):
    with pytest.raises(epifem.StudyError, match=r"typed\.toml:4: ") as refusal:
        typed(tmp_path, f"# [\n\n[parameters]\n{line}")
    assert fix in str(refusal.value)


def test_line_is_found_past_strings_and_lists_of_many_lines(tmp_path):
    text = (
        "[model]\ntitle = '''[a\n#'''\nsource = \"]\\\"\"\n[output]\ntimes = [ # ]\n1,\n]\nevry = 1"
    )
    with pytest.raises(epifem.StudyError, match=r"typed\.toml:9: output\.evry"):
        typed(tmp_path, text)


def test_path_typed_on_windows_is_found(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/base.toml").write_text("[parameters]\na = 2")
    assert typed(tmp_path, "[model]\nuse = 'models\\base.toml'").parameters == {"a": 2}


@pytest.mark.parametrize("path", ["~nobody9/a.msh", "a" * 5000, "maps\new.msh", "a\0"])
def test_impossible_path_is_a_study_error(path):
    with pytest.raises(epifem.StudyError, match=r"domain\.file"):
        epifem.load({"domain": {"file": path}})


def test_long_chain_of_parameters_may_come_in_any_order():
    chain = {f"p{k}": f"p{k + 1} + 1" for k in range(300)}
    assert epifem.load({"parameters": chain | {"p300": 0}}).parameters["p0"] == 300


def keys_of(table, path=()):
    for name, value in table.items():
        yield ".".join((*path, name))
        if isinstance(value, dict):
            yield from keys_of(value, (*path, name))


NAMES = st.sampled_from(sorted({*KEY_NAMES, "S", "I", "all", "left", "road", ""}))
FORMULAS = ["S*I", "x", "t", "1/0", "-1", "free", "interval", "disc", "polygon", "rabies", "."]
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.sampled_from(FORMULAS) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
    max_leaves=6,
)
KEYS = st.sampled_from(sorted(keys_of(tomllib.loads(RABIES)))) | st.lists(
    NAMES, min_size=1, max_size=3
).map(".".join)


@settings(max_examples=150)
@given(st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_any_values_give_a_study_or_a_study_error(changes):
    try:
        changed = epifem.load({"model": {"use": "rabies"}}).with_values(changes)
    except epifem.StudyError as refusal:
        assert str(refusal).startswith(("with_values", "study", str(library.path("rabies"))))
    else:
        assert all(map(math.isfinite, changed.parameters.values()))


SLIPS = st.sampled_from([*"\"'[]{}=,.#\\\n\r\t −×β0e", "", '"""', "[["]) | st.text(max_size=2)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, len(RABIES)), st.integers(0, 3), SLIPS), max_size=3))
def test_any_slips_of_the_keyboard_give_a_study_or_a_study_error(tmp_path_factory, slips):
    text = RABIES
    for place, length, slip in slips:
        text = text[:place] + slip + text[place + length :]
    try:
        loaded = typed(tmp_path_factory.getbasetemp(), text)
    except epifem.StudyError as refusal:
        assert "typed.toml" in str(refusal)
    else:
        assert all(map(math.isfinite, loaded.parameters.values()))
