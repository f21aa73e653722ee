"""Take docs/images/gateway.png, the top of a report, with Playwright and an installed Chromium.

ocpdsl solve gateway_robust
python examples/report_picture.py results/gateway_robust/report.html
"""

import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "gateway.png"
WIDTH = 1280


def main() -> None:
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )
        page = browser.new_page(viewport={"width": WIDTH, "height": 1100}, device_scale_factor=1.5)
        page.set_default_timeout(300_000)
        page.goto(Path(sys.argv[1]).resolve().as_uri())
        page.wait_for_selector("body[data-drawn]")
        page.get_by_role("button", name="closest approach").click()
        page.wait_for_timeout(3000)
        view = page.locator("#view").bounding_box()
        page.screenshot(
            path=PICTURE, clip={"x": 0, "y": 0, "width": WIDTH, "height": view["y"] + view["height"] + 12}
        )
    # A palette makes the file a third of the size.
    Image.open(PICTURE).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
