"""`help` describes every argument and every field of all that users can reach."""

import dataclasses
import inspect
import re
from functools import cached_property

import pytest
from docutils.core import publish_doctree
from sphinx.ext.napoleon import Config, NumpyDocstring

import surrokit as sk
from surrokit.storage import classes


def public_classes():
    """Those exported, those that exported functions return, and every kind of saved result."""
    found = {one for one in EXPORTS if inspect.isclass(one)}
    returned = [one.__annotations__.get("return") for one in EXPORTS if inspect.isfunction(one)]
    found |= {one for one in returned if inspect.isclass(one) and is_ours(one)}
    saved = [classes._import_class(path) for path in classes._CLASSES.values()]
    return found | {one for one in saved if issubclass(one, sk.Estimate)}


def is_ours(thing):
    return thing.__module__.split(".")[0] == "surrokit"


def members(cls):
    """The public methods and properties that it gets from this package."""
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), None)
        if name.startswith("_") or owner is None or not is_ours(owner):
            continue
        member = vars(owner)[name]
        if isinstance(member, property | cached_property):
            yield f"{owner.__name__}.{name}", member
        elif inspect.isroutine(member) and is_ours(getattr(owner, name)):
            yield f"{owner.__name__}.{name}", getattr(owner, name)


EXPORTS = [
    getattr(module, name) for module in (sk, sk.images, sk.datasets) for name in module.__all__
]
CLASSES = {cls.__name__: cls for cls in sorted(public_classes(), key=str)}
EVERYTHING = (
    {one.__name__: one for one in EXPORTS if inspect.isfunction(one)}
    | CLASSES
    | {name: member for cls in CLASSES.values() for name, member in members(cls)}
)


def own_text(thing):
    return inspect.cleandoc(thing.__doc__ or "")


def sections(thing):
    return dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n-+$|\Z)", own_text(thing), re.M | re.S))


def described(thing, section):
    """The names in this section that have a description under them."""
    heads = re.findall(r"^([*\w][\w, *]*).*\n +\S", sections(thing).get(section, ""), re.M)
    return {*re.findall(r"\w+", " ".join(heads))}


def test_the_search_finds_what_is_not_exported():
    assert {"Plan", "Trial", "Backtest", "Sensitivity", "Mosaiks.fit", "Chips.usable"} <= {
        *EVERYTHING
    }


def test_everything_has_a_docstring_of_its_own():
    assert not [name for name, thing in EVERYTHING.items() if not own_text(thing).strip()]


def test_every_argument_and_what_comes_back_is_described():
    wrong = {}
    for name, thing in EVERYTHING.items():
        made_by_users = inspect.isclass(thing) and "Parameters" in sections(thing)
        if inspect.isroutine(thing) and not isinstance(thing, cached_property):
            wrong[name, "Returns"] = "Returns" not in sections(thing)
        elif not made_by_users:
            continue
        arguments = {*inspect.signature(thing).parameters} - {"self"}
        wrong[name, "Parameters"] = arguments ^ described(thing, "Parameters")
    assert not {where: fault for where, fault in wrong.items() if fault}


@pytest.mark.parametrize("name", [n for n, cls in CLASSES.items() if dataclasses.is_dataclass(cls)])
def test_every_field_is_described(name):
    cls = CLASSES[name]
    fields = {field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")}
    public = [base for base in cls.__mro__ if base in CLASSES.values()]
    said = [described(base, section) for base in public for section in ("Attributes", "Parameters")]
    assert fields == set().union(*said)


def test_napoleon_makes_valid_restructured_text_of_them():
    config, faults = Config(napoleon_use_ivar=True), {}
    for name, thing in EVERYTHING.items():
        text = str(NumpyDocstring(own_text(thing), config))
        tree = publish_doctree(text, settings_overrides={"report_level": 5})
        messages = [*tree.parse_messages, *tree.transform_messages]
        faults[name] = [message.astext() for message in messages if message["level"] > 1]
    assert not {name: found for name, found in faults.items() if found}


def test_each_method_cites_its_paper_with_a_year_and_a_link():
    methods = [sk.remote_effect, sk.remote_late, sk.remote_did, sk.effect_covariance]
    methods += [sk.proxy_metric, sk.bridge, sk.dynamic_effects, sk.series_effects]
    for method in [*methods, sk.surrogate_index]:
        assert re.search(r"\(20\d\d\).*https://", sections(method)["References"], re.S), method


def test_rsv_is_spelled_out_wherever_it_is_an_argument_or_a_field():
    for name, thing in EVERYTHING.items():
        if "rsv" in described(thing, "Parameters") | described(thing, "Attributes"):
            assert "remotely sensed variable" in " ".join(own_text(thing).split()), name
