"""Code written against the released API reference still runs, and means the same."""

import pytest

from tests.manual import ROOT
from tests.released import record
from tests.released.interface import bases_of, instance, parameters_of, resolve
from tests.released.recorded import FOLDER, RELEASES, recorded

ENTRIES = {
    (release, key): entry
    for release in RELEASES
    for key, entry in recorded("interface", release).items()
}
DEFAULTS_THAT_MAY_CHANGE = ("prior", "resolution", "moves", "standardize")
CHANGED_DEFAULTS = {
    ("mixpyro.priors:HierarchicalGamma", "tail_shape"),
    ("mixpyro:NUTS", "draws"),
    ("mixpyro:ReversibleJump", "draws"),
    ("mixpyro:ReversibleJump", "warmup"),
}
REMOVED = ("rename_dims",)


def having(part=None):
    cases = [
        pytest.param(key, entry, id=f"{release}-{key}")
        for (release, key), entry in ENTRIES.items()
        if part is None or entry.get(part)
    ]
    return pytest.mark.parametrize(("key", "entry"), cases)


@having()
def test_the_name_takes_its_released_arguments(key, entry):
    found = resolve(key)
    if "parameters" not in entry:
        return
    now = {parameter["name"]: parameter for parameter in parameters_of(found)}
    released = {one["name"]: one for one in entry["parameters"] if one["name"] not in REMOVED}
    assert released.keys() <= now.keys()
    for position, (name, was) in enumerate(released.items()):
        assert now[name]["kind"] == was["kind"], name
        if was["kind"].startswith("POSITIONAL"):
            assert list(now).index(name) == position, name
        if "default" in was:
            assert "default" in now[name], name
            may_change = name in DEFAULTS_THAT_MAY_CHANGE or (key, name) in CHANGED_DEFAULTS
            assert may_change or now[name]["default"] == was["default"], name
    for name in now.keys() - released.keys():
        assert "default" in now[name] or now[name]["kind"].startswith("VAR_"), name


@pytest.mark.parametrize("name", [*REMOVED, *sorted({name for _, name in CHANGED_DEFAULTS})])
def test_the_changelog_lists_what_was_removed_or_changed(name):
    assert f"`{name}" in (ROOT / "CHANGELOG.md").read_text()


@having("attributes")
def test_the_object_has_its_released_attributes(key, entry):
    made = instance(*key.split(":"))
    assert [name for name in entry["attributes"] if not hasattr(made, name)] == []
    for name, value in entry.get("settled", {}).items():
        may_change = name in DEFAULTS_THAT_MAY_CHANGE or (key, name) in CHANGED_DEFAULTS
        assert may_change or repr(getattr(made, name)) == value, name


@having("bases")
def test_the_class_keeps_its_public_bases(key, entry):
    assert set(entry["bases"]) <= set(bases_of(resolve(key)))


@pytest.mark.parametrize("name", record.RECORDERS)
def test_the_recorder_refuses_to_overwrite(name, capsys, monkeypatch):
    monkeypatch.setattr("mixpyro.__version__", RELEASES[0])
    path = FOLDER / RELEASES[0] / f"{name}.json"
    before = path.read_bytes()
    with pytest.raises(SystemExit):
        record.main([name])
    assert "never written again" in capsys.readouterr().err
    assert path.read_bytes() == before
