"""A report in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

_FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
_FLAGS += " --disable-component-update --disable-sync --user-data-dir=profile --virtual-time-budget=9000"


def _chromium(page, *flags):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    command = [
        browser,
        *_FLAGS.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        *flags,
        Path(page).absolute().as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


def evaluate(page, script, width=1000):
    """What the body of a function returns, given the `page` in a frame of that width."""
    content = html.escape(Path(page).read_text())
    Path("frame.html").write_text(
        f'<iframe style="width: {width}px; height: 800px; border: 0" srcdoc="{content}"></iframe>'
        '<script>addEventListener("load", () => setTimeout(() => document.body.dataset.found = '
        f"JSON.stringify((page => {{ {script} }})(frames[0].document)), 2000))</script>"
    )
    return json.loads(html.unescape(re.search(r'data-found="([^"]*)"', _chromium("frame.html", "--dump-dom"))[1]))


def printed(page):
    """The text of the pages, with its spaces made single."""
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not on PATH")
    _chromium(page, "--print-to-pdf=page.pdf", "--no-pdf-header-footer")
    done = subprocess.run(["pdftotext", "-layout", "page.pdf", "-"], capture_output=True, text=True, check=True)
    return " ".join(done.stdout.split())
