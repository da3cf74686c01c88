"""The report as a browser lays it out, on a desk and on a phone."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
import result_kinds as cases

import flexcvx as fx

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# The report allows no script, so this page measures it in frames of each width.
MEASURE = """<script>
onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
    return {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      scrolled: all("section > .scroll").filter(box => box.scrollWidth > box.clientWidth).length,
      lead: page.querySelector(".lead").getBoundingClientRect().bottom,
      scales: all("picture img").map(image => image.width / image.naturalWidth),
      headings: all("h2").map(heading => heading.innerText),
      text: page.body.innerText,
    };
  });
  document.body.textContent = JSON.stringify(found);
};
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="no Chromium on the PATH")
def test_the_page_fits_and_opens_with_its_finding_wide_and_narrow(tmp_path):
    name = "<i>" + "long" * 12
    results = cases.backtested().assign_attrs(currency="<b>")
    results = results.assign_coords(policy=[name, *results["policy"].to_numpy()[1:]])
    fx.write_results(tmp_path / "out", results)
    report = html.escape((tmp_path / "out/report.html").read_text("utf-8"))
    frames = [f'<iframe width="{w}" height="700" srcdoc="{report}"></iframe>' for w in (1200, 360)]
    page = tmp_path / "frames.html"
    page.write_text(f'<meta charset="utf-8">{MEASURE}<body>{"".join(frames)}', "utf-8")
    command = [BROWSER, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    dom = subprocess.run([*command, page.as_uri()], capture_output=True, check=True, timeout=120)
    wide, narrow = json.loads(html.unescape(re.search("<body>(.*)</body>", dom.stdout.decode())[1]))
    for seen in (wide, narrow):
        assert seen["overflow"] == seen["scrolled"] == 0 and seen["lead"] < 700
        assert seen["scales"] and all(0.75 < (scale or 0) < 1.3 for scale in seen["scales"])
        assert seen["headings"][1:] == [
            "The portfolio",
            "The data",
            "One day's dispatch",
            "Details",
        ]
        assert name in seen["text"] and "<b>" in seen["text"] and "block" not in seen["text"]
