"""Released names and arguments are promises: the record may gain lines and optional arguments."""

import inspect

import pymc_mdp as mdp
from tests.helpers import DATA


def call_form(member):
    if inspect.ismodule(member) or member is mdp.MDPWarning:
        return ""
    parameters = inspect.signature(member).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def interface():
    return [
        f"{module.__name__}.{name}{call_form(getattr(module, name))}"
        for module in (mdp, mdp.datasets, mdp.models)
        for name in module.__all__
    ]


def test_the_interface_is_the_recorded_one():
    assert interface() == (DATA / "public_interface.txt").read_text().splitlines()


def test_completion_offers_only_public_names():
    for module in (mdp, mdp.datasets, mdp.models):
        assert {name for name in dir(module) if name[0] != "_"} == set(module.__all__)
