"""Redraw the pictures of the report and the explorer: `python -m scripts.page_images`."""

import tempfile
from pathlib import Path

from PIL import Image

import campaign
from tests.support.browser import browse
from tests.support.service import Service

ROOT = Path(__file__).parents[1]
REPORT, EXPLORER = ROOT / "docs/images/report.png", ROOT / "docs/images/service.png"
ABRIDGE = """
section:not(#held-out, #fans), #held-out figure:nth-child(2),
#held-out figure:nth-child(n+4):nth-child(-n+5), #fans figure:nth-child(-n+2),
#fans p:last-child { display: none }
main { padding-bottom: 6px }
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        study = campaign.run(ROOT / "examples/toy2/toy2.toml", dir=Path(scratch, "toy2.campaign"))
        with browse(campaign.report(study, fit=False).as_uri(), 1160, 600, scale=1.5) as visit:
            visit.page.add_style_tag(content=ABRIDGE)
            visit.page.screenshot(path=REPORT, full_page=True)
        with (
            Service(Path(scratch, "queue"), study.folder) as service,
            browse(service.url, 1160, scale=1.5) as visit,
        ):
            page = visit.page
            page.get_by_label("x5, exact value").fill("0.8")
            page.fill("#threshold", "10")
            page.fill("#quantity", "q0.01")
            page.keyboard.press("Enter")
            page.locator(".asked small", has_text=" to ").wait_for()
            page.locator("#quantity").blur()
            page.locator("#explorer").screenshot(path=EXPLORER)
    for picture in (REPORT, EXPLORER):
        Image.open(picture).convert("RGB").quantize(256).save(picture, optimize=True)


if __name__ == "__main__":
    main()
