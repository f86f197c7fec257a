"""Debian's Chromium, headless, for pages on disk.  Unit tests have it as the fixture `browser`."""

import json
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver

WIDE, NARROW = 1280, 380

_ARGUMENTS = (
    "--headless=new",
    "--no-sandbox",  # which neither root nor a container can have
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
)


class Browser:
    """One tab.  `driver` is Selenium's."""

    def __init__(self, driver):
        self.driver = driver

    def open(self, path, width=WIDE):
        """Show a page, and fail if it logs, requests anything else, or is wider than the window."""
        self._resize(width, 900)
        self._requests(), self.driver.get_log("browser")
        address = path.absolute().as_uri()
        self.driver.get(address)
        assert self.driver.get_log("browser") == []
        assert self._requests() == [address]
        assert self.run("return document.documentElement.scrollWidth") <= width

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def each(self, selector, expression):
        """Return a JavaScript expression's value for each element, `e`, that a selector matches."""
        script = f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})"
        return self.run(script, selector)

    def texts(self, selector):
        return [" ".join(text.split()) for text in self.each(selector, "e.textContent")]

    def rows(self, selector):
        """Return the cells' texts, for each row in the bodies of some tables."""
        rows = self.each(f"{selector} tbody tr", "[...e.cells].map(cell => cell.textContent)")
        return [[" ".join(cell.split()) for cell in row] for row in rows]

    def charts(self, within="body"):
        """Return the labels of the charts that a reader can see."""
        seen = "e.checkVisibility() && e.clientHeight > 30 && e.getBBox().width > 100"
        return list(filter(None, self.each(f"{within} svg", f"{seen} && e.ariaLabel")))

    def screenshot(self, path):
        """Save the whole page as a PNG."""
        self._resize(*self.run("return [innerWidth, document.documentElement.scrollHeight]"))
        self.driver.save_screenshot(str(path))

    def _resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def _requests(self):
        log = self.driver.get_log("performance")
        events = (json.loads(entry["message"])["message"] for entry in log)
        sent = (event for event in events if event["method"] == "Network.requestWillBeSent")
        addresses = (event["params"]["request"]["url"] for event in sent)
        return [address for address in addresses if not address.startswith(("data:", "chrome"))]


def _program(name):
    found = shutil.which(name)
    assert found, f"{name} is missing: install the packages chromium and chromium-driver"
    return found


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = _program("chromium")
    for argument in _ARGUMENTS:
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "localhost,127.0.0.1")
        # Given a driver, Selenium does not look for one to download.
        service = webdriver.ChromeService(_program("chromedriver"))
        driver = webdriver.Chrome(options, service)
    with driver:
        yield Browser(driver)
