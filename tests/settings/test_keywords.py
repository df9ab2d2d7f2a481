"""The public signatures, `Params`, the command line and the docs name the same options."""

import inspect
import re
import typing

import pytest

import gpuchisel
from gpuchisel.cli.parser import EVERYDAY_OPTIONS, EVERYDAY_PARAMETERS
from gpuchisel.settings import keywords
from gpuchisel.settings.options import OPTION_NAMES
from gpuchisel.settings.params import FIELDS, PRESETS, make_params

EVERY_OPTION = {*FIELDS, *OPTION_NAMES, "preset"}
FUNCTIONS = ["run", "detect", "segment", "measure", "completeness", "run_many"]


def named_and_other(function):
    parameters = inspect.signature(getattr(gpuchisel, function)).parameters
    others = getattr(keywords, re.fullmatch(r"Unpack\[(\w+)\]", parameters["options"].annotation)[1])
    return parameters.keys() & EVERY_OPTION, typing.get_type_hints(others)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_option_is_either_named_or_typed(function):
    named, others = named_and_other(function)
    assert named | others.keys() == EVERY_OPTION
    assert not named & others.keys()


@pytest.mark.parametrize("function", ["run", "completeness", "run_many"])
def test_what_help_shows_is_named(function):
    assert {*EVERYDAY_PARAMETERS, *EVERYDAY_OPTIONS} & EVERY_OPTION <= named_and_other(function)[0]


def test_run_describes_each_option_that_it_names_or_that_is_no_parameter():
    described = " ".join(re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(gpuchisel.run), re.MULTILINE))
    assert named_and_other("run")[0] | {*OPTION_NAMES} <= {*re.findall(r"\w+", described)}


def test_the_types_are_those_of_the_parameters():
    fields = typing.get_type_hints(gpuchisel.Params)
    for name, kind in named_and_other("run")[1].items():
        if typing.get_origin(kind) is typing.Literal:
            choices = {getattr(gpuchisel.Params(**{name: each}), name) for each in typing.get_args(kind)}
            assert {getattr(make_params(preset, {}), name) for preset in PRESETS} <= choices
        elif fields.get(name) in (int, float, bool, float | None):
            assert kind == fields[name]


def test_a_named_option_arrives_and_one_left_out_follows_the_preset(image):
    params = gpuchisel.run(image, preset="paper", gain=2, segquant=0.9).params
    assert params == make_params("paper", {"gain": 2, "segquant": 0.9})


def test_no_public_function_takes_or_returns_anything_at_all():
    results = [getattr(each, "fget", each) for kind in gpuchisel.Result.__mro__[:3] for each in vars(kind).values()]
    for function in [getattr(gpuchisel, name) for name in [*FUNCTIONS, "load"]] + results:
        if inspect.isfunction(function) and not function.__name__.startswith("_"):
            assert "Any" not in str(inspect.signature(function))
