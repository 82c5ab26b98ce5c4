"""The public names with their arguments, and what would break a program that uses them."""

import importlib
import inspect

MODULES = [
    "visitwise",
    *(f"visitwise.{name}" for name in ("metrics", "model_selection", "datasets", "plots")),
]


def public_names():
    for module in map(importlib.import_module, MODULES):
        yield module.__name__, {name: getattr(module, name) for name in module.__all__}


def methods(kind):
    for name in dir(kind) if inspect.isclass(kind) else []:
        member = getattr(kind, name)
        if (
            not name.startswith("_")
            and callable(member)
            and (getattr(member, "__module__", None) or "").startswith("visitwise")
        ):
            yield name, member


def arguments(function):
    """Write the arguments as in a signature, without annotations."""
    if inspect.isclass(function) and issubclass(function, Warning):
        return inspect.Signature()
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return signature.replace(parameters=parameters, return_annotation=signature.empty)


def surface():
    """Give the signature of each function, class and method, by its full name."""
    found = {}
    for module, members in public_names():
        for name, member in members.items():
            found[f"{module}.{name}"] = str(arguments(member))
            found |= {f"{module}.{name}.{own}": str(arguments(method)) for own, method in methods(member)}
    return found


def breaks(released, today):
    """Describe each change from one `surface` to another that a program could notice."""
    return [
        f"{name}{old} is " + (f"now {name}{today[name]}" if name in today else "gone")
        for name, old in released.items()
        if name not in today or not _extends(_parse(old), _parse(today[name]))
    ]


def _parse(signature):
    return inspect.signature(eval(f"lambda {signature[1:-1]}: None")).parameters


def _extends(old, new):
    """Whether the old arguments keep their names, kinds, defaults and positions, and new ones are optional."""
    positions = [[p.name for p in own.values() if p.kind < p.KEYWORD_ONLY] for own in (old, new)]
    return (
        all(
            name in new and repr(new[name]) == repr(p) and new[name].kind == p.kind for name, p in old.items()
        )
        and positions[1][: len(positions[0])] == positions[0]
        and all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for n, p in new.items() if n not in old)
    )
