"""Redraw docs/images/report.png from the toy2 example: `python -m scripts.report_image`."""

import tempfile
from pathlib import Path

from PIL import Image

import campaign
from tests.support.browser import browse

ROOT = Path(__file__).parents[1]
PICTURE = ROOT / "docs/images/report.png"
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
            visit.page.screenshot(path=PICTURE, full_page=True)
    Image.open(PICTURE).convert("RGB").quantize(256).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
