import shutil

import pytest

from tests.report.made_up import held_out, metric, write_run

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
NAME = "<img src=x onerror=alert(1)>\"'&amp;{{7*7}}"
DOMAIN = "</title></svg><script>alert(2)</script> Größe"


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on PATH")
def test_the_page_opens_with_no_error_and_no_request_and_names_stay_text(
    cli, tmp_path, model_dir, shards, recipes
):
    from playwright.sync_api import sync_playwright

    real = shutil.copytree(recipes.finished().out, tmp_path / "real", symlinks=True)
    assert cli("analyze", model_dir, real, shards, "--max-rows", 1).code == 0
    evals = [held_out(batch, {DOMAIN: 3 - batch / 12, "web": 2.0}) for batch in (0, 6, 12)]
    metrics = [metric(1), metric(2, loss=None, skipped="non-finite"), metric(3, spike=True)]
    odd = write_run(tmp_path / NAME, metrics, evals, model={"name_or_path": DOMAIN})
    assert cli("report", real, odd, "--out", tmp_path / "page.html").code == 0

    address, events, requests = (tmp_path / "page.html").as_uri(), [], []
    with sync_playwright() as playwright:
        unresolved = "--host-resolver-rules=MAP * ~NOTFOUND"
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[*QUIET, unresolved])
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda happened: events.append(str(happened)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address, wait_until="networkidle")
        cells = page.locator("td").all_text_contents()
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        lengths = page.evaluate(
            "[...document.querySelectorAll('polyline')].map(line => line.getTotalLength())"
        )
        scripts, overflow = page.evaluate("[document.scripts.length, document.documentElement.scrollWidth]")
        browser.close()
    assert (events, requests, scripts, overflow) == ([], [address], 0, 1280)
    assert NAME in cells and cells.count(DOMAIN) == 2
    assert len(widths) == 9 + 3 and all(widths)
    assert len(lengths) > 20 and max(lengths) > 400
