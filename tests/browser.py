"""Drives the page in Debian's Chromium, as a user would."""

import os
import re
from unittest import mock

from harness import wait_until
from selenium import webdriver
from selenium.webdriver.common.by import By

DROP = """
const files = new DataTransfer();
files.items.add(new File([new Uint8Array(arguments[1])], arguments[0]));
document.body.dispatchEvent(new DragEvent("drop", {dataTransfer: files, bubbles: true}));
"""
FIRST_TEXT = "return document.querySelector(arguments[0])?.textContent.trim() ?? ''"


def start_chromium():
    options = webdriver.ChromeOptions()
    # Its sandbox does not run as root. It resolves no name, so it can reach only loopback.
    for flag in ["headless", "no-sandbox", "no-proxy-server", "disable-dev-shm-usage"]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.binary_location = "/usr/bin/chromium"
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with mock.patch.dict(os.environ, no_proxy="localhost"):
        return webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver"))


class Page:
    """The page of a server, as on a first visit."""

    def __init__(self, driver, address, wait=True):
        self.driver = driver
        driver.get("about:blank")
        origin = f"http://{address}"
        driver.execute_cdp_cmd(
            "Storage.clearDataForOrigin", {"origin": origin, "storageTypes": "all"}
        )
        self.emulate(width=1200, height=720, dark=False)
        self.console_errors()
        driver.get(origin)
        if wait:
            self.wait_for("#model", "context")

    def emulate(self, width, height, dark):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        scheme = {"name": "prefers-color-scheme", "value": "dark" if dark else "light"}
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [scheme]})

    def console_errors(self):
        """Those since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser")]

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return self.find(selector).text

    def texts(self, selector):
        return [found.text for found in self.all(selector)]

    def wait_for(self, selector, pattern):
        wait_until(
            lambda: re.search(pattern, self.driver.execute_script(FIRST_TEXT, selector)),
            f"{selector} shows {pattern}",
        )

    def wait_until_idle(self):
        wait_until(lambda: not self.find("#stop").is_displayed(), "the request has ended")

    def type(self, *keys):
        """Types into whatever has the focus."""
        self.driver.switch_to.active_element.send_keys(*keys)

    def press(self, label):
        """Presses the first button of that name, by keyboard."""
        self.driver.find_element(By.XPATH, f"//button[.='{label}']").send_keys(webdriver.Keys.ENTER)

    def ask(self, question):
        self.type(question, webdriver.Keys.ENTER)
        self.wait_for(".turn:last-child .question", re.escape(question))
        self.wait_until_idle()

    def attach(self, path):
        self.find("#file").send_keys(str(path))
        self.wait_for("#announcer", "has been read")

    def drop(self, name, data):
        self.driver.execute_script(DROP, name, list(data))
