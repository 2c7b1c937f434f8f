"""The public interface as JSON values, and what a later one has lost of an earlier one."""

import dataclasses
import inspect
import re

import gymnasium as gym

import exactgym
from tests.release import finite
from tests.release.readings import FIRST, answer, command

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_OPERATORS = "add radd sub rsub mul rmul truediv pow neg le ge eq"


def parameters(function, skip=0):
    """Each as "name KIND default", leaving out private names and those that no caller can use."""
    found = []
    for each in list(inspect.signature(function).parameters.values())[skip:]:
        unnamed = each.kind in (each.POSITIONAL_ONLY, each.VAR_POSITIONAL, each.VAR_KEYWORD)
        required = each.default is each.empty
        default = "" if each.kind.name.startswith("VAR") else "required" if required else None
        if unnamed or not each.name.startswith("_"):
            default = repr(each.default) if default is None else default
            found.append(f"{'_' if unnamed else each.name} {each.kind.name} {default}".strip())
    return found


def members(kind):
    """The public methods, attributes and fields that exactgym, and no library, gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.partition(".")[0] == "exactgym"]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields = [name for name in fields if not name.startswith("_")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    methods = {name for name in names if inspect.isfunction(_unbound(getattr(kind, name)))}
    return {
        "methods": {name: {"parameters": parameters(getattr(kind, name))} for name in methods},
        "attributes": sorted((names - methods) | set(fields)),
        "fields": fields,
    }


def _unbound(member):
    return getattr(member, "__func__", member)


def of_instance(instance):
    found = members(type(instance))
    own = {name for name in vars(instance) if not name.startswith("_")}
    return found | {"attributes": sorted(own.union(found["attributes"]))}


def of_name(name):
    thing = getattr(exactgym, name)
    if inspect.ismodule(thing):
        return {each: {"parameters": parameters(getattr(thing, each))} for each in thing.__all__}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    if issubclass(thing, Exception):
        return {"bases": [base.__name__ for base in thing.__mro__[1:]]}
    return {"parameters": parameters(thing), **members(thing)}


def of_returned():
    """Objects that public functions return, though their classes have no public name."""
    (variable,) = exactgym.variables("x")
    solution = exactgym.Solution.load(FIRST / "lists.solution")
    single, vector = gym.make("exactgym/LOB-v0").unwrapped, gym.make_vec("exactgym/LOB-v0", 2)
    defined = {name for base in type(variable).__mro__[:-1] for name in vars(base)}
    return {
        "variable": {"operators": [it for it in _OPERATORS.split() if f"__{it}__" in defined]},
        "verification": of_instance(solution.verify(samples=1)),
        "env": {"parameters": parameters(type(single)), **of_instance(single)},
        "vector env": {"parameters": parameters(type(vector)), **of_instance(vector)},
    }


def of_finite():
    """The same for the finite kind."""
    return {"finite solution": members(type(exactgym.solve(finite.shop())))}


def of_adapters():
    """The same for the environments of other libraries."""
    jax_env, params = exactgym.make_jax_env("LOB-v0")
    return {
        "torch env": of_instance(exactgym.make_torch_env("LOB-v0")),
        "sb3 env": of_instance(exactgym.make_sb3_vec_env("LOB-v0")),
        "jax env": of_instance(jax_env),
        "jax params": of_instance(params),
    }


def of_baseline(name):
    options = {"grid": {"resolution": 3}, "rule": {"episodes": 5, "evaluations": 5}}.get(name, {})
    env = "Inventory-v0" if name == "rule" else gym.make("exactgym/Electricity-v0", periods=2)
    agent = exactgym.baseline(name, env, **options)
    return {"parameters": parameters(type(agent), skip=1), **of_instance(agent)}


def required_by(name):
    """The arguments without which an id cannot be made."""
    if name == "Finite-v0":
        return {"problem": finite.OWN}
    return {"problem": FIRST / "problem.toml"} if name.startswith("LQ-") else {}


def of_id(name):
    own = [f"--set={key}={value}" for key, value in required_by(name).items()]
    defaults = answer("list --json", name, *own)["defaults"]
    return {argument: repr(default) for argument, default in defaults.items()}


def of_command(name):
    """A command as its help shows it. The program itself has the name ""."""
    text = command(f"{name} --help")[0]
    usage = text.partition("\n\n")[0].partition("[OPTIONS]")[2].split() if name else []
    found = {
        "parameters": [
            f"_ {'VAR_POSITIONAL' if '...' in word else 'POSITIONAL_ONLY'} "
            + ("optional" if word.startswith("[") else "required")
            for word in usage
        ],
        "flags": {},
    }
    options = text.partition("\nOptions:\n")[2].partition("\n\n")[0]
    for entry in re.split(r"\n(?=  -)", options):
        spelling, *words = re.split(r"\s{2,}", entry.strip())
        default = re.search(r"\[default: (.*?)\]", " ".join(words))
        spellings = [word.rstrip(",") for word in spelling.split() if word != "/"]
        for flag in (word for word in spellings if word.startswith("-")):
            found["flags"][flag] = {
                "takes a value": not spellings[-1].startswith("-"),
                "default": default and default[1],
                "required": "[required]" in entry,
            }
    return found


def studies():
    """The names that `exactgym reproduce` offers when it is given another."""
    return re.findall(r"\w+", command("reproduce nothing", status=2)[1].partition("choose from")[2])


def losses(recorded, found, place=""):
    """All that was removed, reordered or changed, in words. An addition is no loss."""
    if isinstance(recorded, dict):
        lost = [f"{place}/{key} is gone" for key in recorded if key not in found]
        for key in (key for key in recorded if key in found):
            lost += losses(recorded[key], found[key], f"{place}/{key}")
        return lost
    if not isinstance(recorded, list):
        return [] if found == recorded else [f"{place} was {recorded}, and is {found}"]
    lost = [f"{place} lacks {each}" for each in recorded if each not in found]
    kept = [each for each in found if each in recorded]
    if not lost and place.endswith(("parameters", "fields")) and kept[: len(recorded)] != recorded:
        lost.append(f"{place} are in another order: {found}")
    if place.endswith("parameters"):
        old, new = ([it for it in its if it.split()[1] in _POSITIONAL] for its in (recorded, found))
        if not lost and new[: len(old)] != old:
            lost.append(f"{place} have moved: {found}")
        before, now = (sum(it.endswith(" required") for it in its) for its in (recorded, found))
        if now > before:
            lost.append(f"{place} require more: {found}")
    return lost
