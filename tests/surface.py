"""Describes the public surface of the installed mlmix, and finds what a later surface has lost of an earlier one."""

import dataclasses
import inspect
from enum import Enum
from importlib.resources import files

import typer

import mlmix
from mlmix.cli.app import app

REQUIRED = "<required>"


def describe_surface():
    return {
        "names": {name: _describe_object(getattr(mlmix, name)) for name in mlmix.__all__},
        "commands": dict(_describe_commands(typer.main.get_command(app), "mlmix")),
        "models": sorted(
            path.name.removesuffix(".model") for path in files("mlmix.matrices").iterdir() if path.name[-6:] == ".model"
        ),
    }


def _describe_object(value):
    if not inspect.isclass(value):
        return _describe_function(value) if callable(value) else {}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    own = [name for base in value.__mro__ if base.__module__.startswith("mlmix") for name in vars(base)]
    members = {name: getattr(value, name, None) for name in [*fields, *own] if not name.startswith("_")}
    described = {
        "bases": [base.__name__ for base in value.__mro__[1:] if base.__module__ == "builtins"],
        "members": {name: _describe_function(each) if callable(each) else {} for name, each in members.items()},
    }
    # A class with private fields is made only by mlmix itself.
    is_constructible = fields and not any(name.startswith("_") for name in fields)
    return described | (_describe_function(value) if is_constructible else {})


def _describe_function(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        "positional": [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD],
        "defaults": {each.name: REQUIRED if each.default is each.empty else repr(each.default) for each in parameters},
    }


def _describe_commands(command, name):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option"]
    parameters = {f"argument {number}": each for number, each in enumerate(arguments, start=1)}
    parameters |= {flag: each for each in options for flag in each.opts}
    yield name, {flag: _describe_parameter(each) for flag, each in parameters.items()}
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _describe_commands(subcommand, f"{name} {word}")


def _describe_parameter(parameter):
    default = parameter.default.value if isinstance(parameter.default, Enum) else parameter.default
    return {
        "default": REQUIRED if parameter.required else default,
        "takes_value": not getattr(parameter, "is_flag", False),
        "repeats": bool(parameter.multiple or parameter.nargs == -1),
        "choices": sorted(map(str, getattr(parameter.type, "choices", ()))),
    }


def losses(old, new):
    """Each change that would break a program written against the old surface, in words."""
    found = [f"The model {name} is gone." for name in old["models"] if name not in new["models"]]
    for name, described in old["names"].items():
        found += _object_losses(name, described, new["names"].get(name))
    for name, parameters in old["commands"].items():
        found += _command_losses(name, parameters, new["commands"].get(name))
    return found


def _object_losses(name, old, new):
    if new is None:
        yield f"{name} is gone."
        return
    if ("defaults" in old) != ("defaults" in new):
        yield f"{name} is no longer called as it was."
    elif "defaults" in old:
        if new["positional"][: len(old["positional"])] != old["positional"]:
            yield f"{name} takes other arguments by position."
        yield from _default_losses(name, old["defaults"], new["defaults"])
    for base in set(old.get("bases", ())) - set(new.get("bases", ())):
        yield f"{name} is no longer a {base}."
    for member, described in old.get("members", {}).items():
        yield from _object_losses(f"{name}.{member}", described, new.get("members", {}).get(member))


def _command_losses(name, old, new):
    if new is None:
        yield f"{name} is gone."
        return
    yield from _default_losses(name, *({flag: each["default"] for flag, each in side.items()} for side in (old, new)))
    for flag in old.keys() & new.keys():
        before, now = old[flag], new[flag]
        fewer_choices = now["choices"] and not (before["choices"] and set(before["choices"]) <= set(now["choices"]))
        if before["takes_value"] != now["takes_value"] or before["repeats"] > now["repeats"] or fewer_choices:
            yield f"{name} takes other values for {flag}."


def _default_losses(name, old, new):
    for parameter, default in old.items():
        if parameter not in new:
            yield f"{name} has lost {parameter}."
        elif default not in (REQUIRED, new[parameter]):
            yield f"{name} has another default for {parameter}."
    for parameter in new.keys() - old.keys():
        if new[parameter] == REQUIRED:
            yield f"{name} now requires {parameter}."
