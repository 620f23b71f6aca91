"""The layers, and the public names, which are kept for good."""

import ast
import dataclasses
import graphlib
import inspect
from pathlib import Path

import masked_reliability as mr

LAYERS = [
    *("wording", "reports", "arrays", "runtime", "numerics", "data", "families", "models.system"),
    *(
        "likelihood",
        "models",
        "quantities",
        "simulation",
        "solvers",
        "fitting",
        "bayes",
        "inference",
        "studies",
    ),
    *("io", "plots", "cli"),
]
# These modules answer a user's call, so they may also read and write files and build a `Fit`.
ENTRY_POINTS = {
    *("fitting.fit", "fitting.solve", "inference.result", "inference.predictions"),
    *("data.records", "studies.monte_carlo", "studies.study"),
}
PINNED = Path(__file__).with_name("public_api.txt")
ONLY_IN = {
    "jaxopt": "solvers",
    "optax": "solvers",
    "matplotlib": "plots",
    "click": "cli",
    "numpyro": "bayes",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(module):
    return max((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), key=len)


def test_each_layer_imports_only_from_those_above():
    root = Path(mr.__file__).parent
    for path in root.glob("**/*.py"):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        if module.startswith("_"):
            continue
        layer = layer_of(module)
        last = "io" if module in ENTRY_POINTS else "numerics" if layer == "solvers" else layer
        allowed = [*LAYERS[: LAYERS.index(last) + 1], layer]
        for name in imports(path):
            package, *inner = name.split(".")
            assert ONLY_IN.get(package, layer) == layer, (path, name)
            assert "_src" not in inner, (path, name)
            if package == "masked_reliability" and layer != "cli":
                assert layer_of(".".join(inner)) in allowed, (path, name)


def test_no_modules_import_each_other_in_a_circle():
    root = Path(mr.__file__).parent
    paths = {
        ".".join(p.relative_to(root.parent).with_suffix("").parts): p
        for p in root.glob("*/**/*.py")
    }
    graph = {
        module: {
            other
            for name in imports(path)
            for other in (name, name.rpartition(".")[0])
            if other in paths
        }
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_no_module_uses_the_private_names_of_another():
    of_python = {"_replace", "_fields", "_asdict", "_make", "_getframe"}
    for path in Path(mr.__file__).parent.glob("*/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name)}
        own |= {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls")}
        used = {node.attr for node in attributes} - own - of_python
        used |= {name.rpartition(".")[2] for name in imports(path)}
        assert not [name for name in used if name[0] == "_" and name[-2:] != "__"], path


def public(owner, prefix, names):
    for name in sorted(name for name in names if not name.startswith("_")):
        value = getattr(owner, name, None)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}{name}.", value.__all__)
        elif inspect.isclass(value):
            yield prefix + name
            fields = (
                [f.name for f in dataclasses.fields(value)]
                if dataclasses.is_dataclass(value)
                else []
            )
            yield from public(
                value, f"{name}.", set() if issubclass(value, Exception) else {*dir(value), *fields}
            )
        elif callable(value):
            bare = [
                p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()
            ]
            yield f"{prefix}{name}{inspect.Signature(bare)}"
        else:
            yield prefix + name


def test_public_names_and_signatures():
    assert list(public(mr, "", dir(mr))) == PINNED.read_text().splitlines()


if __name__ == "__main__":  # Pin the names as they now are.
    PINNED.write_text("".join(f"{line}\n" for line in public(mr, "", dir(mr))))
