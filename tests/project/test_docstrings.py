"""The linter of the public names' docstrings."""

import doctest
import importlib
import inspect

import griffe
import pytest

MODULES = ("", ".alm", ".multiscale", ".objectives", ".transforms", ".datasets")
PUBLIC = {
    name: getattr(module, name)
    for module in (importlib.import_module(f"poisson_alm{part}") for part in MODULES)
    for name in module.__all__
}


def parameters(thing):
    made_here = not inspect.isclass(thing) or any(
        name in vars(thing) for name in ("__init__", "_fields", "__pydantic_fields__")
    )
    if not made_here or getattr(thing, "_is_protocol", False):
        return set()
    return set(inspect.signature(thing).parameters)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_each_parameter_the_result_and_an_example_that_runs(
    name, tmp_path, monkeypatch
):
    thing = PUBLIC[name]
    sections = {
        section.kind.value: section.value
        for section in griffe.Docstring(thing.__doc__).parse("google", warnings=False)
    }
    listed = [*sections.get("parameters", ()), *sections.get("attributes", ())]
    assert {entry.name.lstrip("*") for entry in listed} == parameters(thing)
    if not inspect.isclass(thing):
        assert ("returns" in sections) == (thing.__annotations__["return"] is not None)

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert "examples" in sections and tried and not failed
