"""Looks at a running study from inside the sandbox, and prints what it finds.

visitor.py connect ADDRESS [KEY]    the number of workers, or "refused"
visitor.py dashboard URL PICTURE    the kinds of task that a browser shows as running
"""

import os
import shutil
import sys
from pathlib import Path

CHART_LABELS = """
return (window.Bokeh?.documents ?? [])
    .flatMap(page => [...(page.all_models ?? page._all_models.values())])
    .filter(model => model.type == "ColumnDataSource" && model.data.processing)
    .flatMap(({data}) => [...data.name].filter((_, row) => data.processing[row] > 0))
"""


def connect(address, key=None):
    from distributed import Client

    from hpccg.workers.slurm.tls import security_from

    try:
        with Client(address, security=security_from(key and Path(key)), timeout=5) as client:
            print(len(client.nthreads()))
    except OSError:
        print("refused")


def dashboard(url, picture):
    from selenium import webdriver
    from selenium.webdriver.support.ui import WebDriverWait

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless window-size=1400,800 disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update"
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.get(url)
        labels = WebDriverWait(browser, 120).until(lambda _: browser.execute_script(CHART_LABELS))
        WebDriverWait(browser, 120).until(
            lambda _: browser.execute_script("return Bokeh.documents.every(page => page.is_idle)")
        )
        browser.save_screenshot(picture)
    print("\n".join(labels))


if __name__ == "__main__":
    {"connect": connect, "dashboard": dashboard}[sys.argv[1]](*sys.argv[2:])
