"""The public interface, in the form that `data/released_api.json` keeps of every release."""

import argparse
import dataclasses
import inspect

import cosmiht_jax as cj
from cosmiht_jax._cli import demo, reproduce, solve


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{p.name}|{p.kind.name}|{'' if p.default is p.empty else repr(p.default)}" for p in found
    ]


def members(cls):
    names = {name for base in cls.__mro__ if "cosmiht" in base.__module__ for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    names |= {name for base in cls.__mro__ for name in vars(base).get("__annotations__", ())}
    return sorted(name for name in names if not name.startswith("_"))


def describe():
    found = {}
    modules = cj, cj.likelihoods, cj.operators, cj.experiments, cj.learn, cj.theory, cj.sklearn
    for module in modules:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            built_by_us = name in ("Problem", "Prepared")
            found[path] = parameters(value) if callable(value) and not built_by_us else []
            for member in members(value) if inspect.isclass(value) else ():
                inner = getattr(value, member, None)
                found[f"{path}.{member}"] = parameters(inner) if inspect.isfunction(inner) else []
    for command in (demo, reproduce, solve):
        command.add_arguments(parser := argparse.ArgumentParser())
        for flag in parser._option_string_actions:
            found[f"cosmiht {command.__name__.rpartition('.')[2]} {flag}"] = []
    return found
