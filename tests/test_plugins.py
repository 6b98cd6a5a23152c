"""Discovery through entry points, and what happens when it goes wrong."""

import re

import pytest

import fbtn_core as fbtn
from fbtn_core import registry
from fbtn_core.cli import main

GOOD = """
@fbtn.hookimpl
def fbtn_prox_operators():
    return {"%s": fbtn.Hinge}
"""


def test_each_name_is_its_class_in_snake_case():
    for kind in ("prox operator", "smooth term"):
        for name, entry in registry.installed().entries[kind].items():
            assert name.replace("_", "") == entry.factory.__name__.lower()
    exported = [getattr(fbtn, name) for name in fbtn.__all__]
    operators = {
        each for each in exported if isinstance(each, type) and issubclass(each, fbtn.Proximable)
    }
    registered = {entry.factory for entry in registry.installed().entries["prox operator"].values()}
    assert operators - registered == {fbtn.Proximable}


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import not_there", "not_there"),
        (GOOD.replace("prox_operators", "prox_operator"), "unknown hook"),
    ],
)
def test_a_broken_plugin_is_named_and_the_rest_work(install_plugin, source, cause, capsys):
    install_plugin("broken", source)
    install_plugin("working", GOOD % "mine")
    with pytest.warns(fbtn.PluginWarning, match=f"broken.*{cause}"):
        assert fbtn.get_prox("mine") is fbtn.Hinge
    assert main(["plugins"]) == 0
    assert re.search(
        r"working.*\n  prox operators: +mine(.|\n)*problem: plugin broken", capsys.readouterr().out
    )


def test_two_claims_on_one_name_are_reported(install_plugin):
    install_plugin("rival", GOOD % "l1")
    with pytest.warns(fbtn.PluginWarning, match="'l1' is claimed by both fbtn-core and rival"):
        assert fbtn.get_prox("l1") is fbtn.L1


def test_the_core_alone_solves_and_names_the_missing_plugin(monkeypatch):
    monkeypatch.setattr(registry.metadata, "entry_points", lambda group: [])
    monkeypatch.setattr(registry, "_installed", None)
    assert fbtn.solve(fbtn.LeastSquares([[1.0]], [3]), fbtn.get_prox("l1")()).x == pytest.approx(
        [2]
    )
    with pytest.raises(ValueError, match=r"fbtn-prox-matrix.*pip install \./plugins/prox_matrix"):
        fbtn.get_prox("nuclear_norm")


def test_the_advice_covers_all_that_our_plugins_provide():
    for entries in registry.installed().entries.values():
        for name, entry in entries.items():
            if entry.provider.startswith("fbtn-") and entry.provider != "fbtn-core":
                assert registry._PLUGIN_OF[name].replace("_", "-") in entry.provider


def test_the_demo(capsys):
    assert main(["demo"]) == 0
    assert re.search(r"auto +converged(.|\n)*FISTA +converged", capsys.readouterr().out)
