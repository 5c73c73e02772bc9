"""Every public name documents each parameter and what it returns, and has an example."""

import importlib
import inspect
import re

import pytest

import torch_enz as te

MODULES = [te, te.analysis, te.baselines, te.operators, te.plots]
for extra in ("deepinv", "lightning", "sklearn", "transformers"):
    if importlib.util.find_spec(extra):
        MODULES.append(getattr(te.interop, extra))
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
}


def own_methods(kind):
    """The public methods that we define, without those that only implement another library's interface."""
    foreign = [base for base in kind.__mro__ if not base.__module__.startswith("torch_enz")]
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        ours = method.__module__.startswith("torch_enz") and (name == "__call__" or not name.startswith("_"))
        if ours and (method.__doc__ or not any(hasattr(base, name) for base in foreign)):
            yield name, method


METHODS = {
    f"{name}.{member}": method
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for member, method in own_methods(kind)
}
CALLS = {name: value for name, value in (PUBLIC | METHODS).items() if value is not te.RecoveryWarning}


def docstring(name):
    owner, _, member = name.rpartition(".")
    return inspect.getdoc(getattr(PUBLIC[owner], member) if name in METHODS else PUBLIC[name]) or ""


def entries(text, *headings):
    bodies = re.findall(rf"^(?:{'|'.join(headings)}):\n((?:    .*\n?)+)", text, re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", "".join(bodies), re.MULTILINE)


@pytest.mark.parametrize("name", CALLS)
def test_parameters_and_result_are_documented(name):
    text, signature = docstring(name), inspect.signature(CALLS[name])
    is_record = hasattr(CALLS[name], "_fields") or hasattr(CALLS[name], "__dataclass_fields__")
    abstract = inspect.isabstract(CALLS[name]) and "__init__" not in vars(CALLS[name])
    parameters = [] if abstract else [parameter for parameter in signature.parameters if parameter != "self"]
    assert text and sorted(entries(text, "Attributes" if is_record else "Args")) == sorted(parameters)
    if inspect.isfunction(CALLS[name]) and signature.return_annotation not in (None, "None"):
        assert "\nReturns:\n" in text


@pytest.mark.parametrize("name", CALLS)
def test_a_call_that_checks_its_arguments_says_what_it_raises(name):
    function = CALLS[name].__init__ if inspect.isclass(CALLS[name]) else CALLS[name]
    generated = not inspect.isfunction(function) or function.__code__.co_filename.startswith("<")
    raises = not generated and re.search(r"\braise (?!NotImplemented)|\bcheck_\w+\(", inspect.getsource(function))
    assert not raises or "\nRaises:\n" in docstring(name)


@pytest.mark.parametrize("name", PUBLIC)
def test_has_an_example(name):
    assert ">>> " in docstring(name)
