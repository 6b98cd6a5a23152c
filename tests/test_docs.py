"""The manual's code runs, and its catalogue is complete."""

import pytest

from fbtn_core.registry import installed
from tests.doc_blocks import PAGES, ROOT, run_page
from tests.layer_problems import library


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_code_blocks_run_and_pictures_exist(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, needs=library)
    assert all((ROOT / "docs/img" / picture.name).exists() for picture in tmp_path.glob("*.png"))


def test_the_catalogue_lists_every_term():
    catalogue = (ROOT / "docs/catalogue.md").read_text(encoding="utf-8")
    for kind in ("prox operator", "smooth term"):
        for entry in installed().entries[kind].values():
            assert f"`{entry.factory.__name__}(" in catalogue
