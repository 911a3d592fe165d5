"""Importing turns on float64, unless the program has chosen for itself."""

import pytest

from autobias.core.precision import is_chosen

OFF = "update('jax_enable_x64', False)"


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("found = is_chosen()", False),
        (f"{OFF}\nfound = is_chosen()", True),
        (f"if True is not False:\n    {OFF}\n    found = is_chosen()", True),
        (f"found = is_chosen()\n{OFF}", False),
        (f"if not update:\n    {OFF}\nfound = is_chosen()", False),
    ],
)
def test_a_choice_before_the_import(program, expected, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    scope = {"is_chosen": is_chosen, "update": lambda *_: None}
    exec(program, scope)
    assert scope["found"] is expected
