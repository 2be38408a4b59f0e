"""`help()` is enough: each public function and class explains its arguments and its result."""

import dataclasses
import inspect

import pytest
from numpydoc.docscrape import ClassDoc, NumpyDocString

import campaign
import campaign.plots
import emulators

# Only other functions make these, so their constructors are not for users.
NOT_CONSTRUCTED = (campaign.Study, emulators.Emulator, emulators.Law)
NOT_CONSTRUCTED += (emulators.JointLaw, emulators.CurveLaw)


def public():
    for module in (campaign, campaign.plots, emulators):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                yield path, value
            for attribute in vars(value) if inspect.isclass(value) else ():
                member = getattr(value, attribute)
                is_code = inspect.isroutine(member) or isinstance(member, property)
                if is_code and not attribute.startswith("_"):
                    yield f"{path}.{attribute}", member


def described(*sections):
    """The names that have a description. One entry may serve several, as in `low, high`."""
    entries = [entry for section in sections for entry in section if entry.desc]
    return {name.strip(" *\\") for entry in entries for name in entry.name.split(",")}


def arguments(function):
    return {name for name in inspect.signature(function).parameters if name != "self"}


def faults(value):
    text = inspect.getdoc(value) or ""
    doc = ClassDoc(None, text) if text and inspect.isclass(value) else NumpyDocString(text)
    if not any(doc["Summary"]) or doc["Signature"]:  # a dataclass's default is its signature
        yield "no summary"
    explained = described(doc["Parameters"], doc["Other Parameters"], doc["Attributes"])
    if inspect.isroutine(value):
        wanted = arguments(value)
        yield from (f"{name} is no argument" for name in sorted(explained - wanted))
        returns = inspect.signature(value).return_annotation not in (None, "None")
        if returns and not (doc["Returns"] or doc["Yields"]):
            yield "no Returns"
    elif dataclasses.is_dataclass(value):
        wanted = {field.name for field in dataclasses.fields(value) if field.name[0] != "_"}
    elif inspect.isfunction(value.__init__) and value not in NOT_CONSTRUCTED:
        wanted = arguments(value.__init__)
    else:
        wanted = set()
    yield from (f"{name} is not explained" for name in sorted(wanted - explained))


def test_every_public_name_explains_its_arguments_and_result():
    found = {path: ", ".join(faults(value)) for path, value in public()}
    if report := "\n".join(f"{path}: {fault}" for path, fault in found.items() if fault):
        pytest.fail(report, pytrace=False)
