"""Debian's Chromium, with no way out but to loopback."""

import contextlib
import shutil

from selenium import webdriver
from selenium.common import WebDriverException

from support.cluster import wait_until

_FLAGS = (
    "--headless=new",
    "--no-sandbox",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1200,900",
)


class Browser:
    def __init__(self, downloads):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in _FLAGS:
            options.add_argument(flag)
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        self.driver = webdriver.Chrome(
            options, webdriver.ChromeService(shutil.which("chromedriver"))
        )
        self.downloads = downloads

    def close(self):
        self.driver.quit()

    def downloaded(self, pattern):
        """Chromium takes the name with an empty file, before it moves the bytes there."""

        def whole():
            return [path for path in self.downloads.glob(pattern) if path.stat().st_size]

        [path] = wait_until(whole, f"{pattern} has come")
        return path

    def sign_in(self, url, token):
        self.driver.get(f"{url}/ui/")
        self.driver.switch_to.active_element.send_keys(token, "\n")
        self.see("Sign out")

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def count(self, selector):
        return len(self.driver.find_elements("css selector", selector))

    def click(self, label):
        """Tries again if a live update has replaced the element meanwhile."""
        path = f'//*[self::a or self::button][normalize-space()="{label}"]'
        self._eventually(lambda: self.driver.find_element("xpath", path).click() or True, label)

    def see(self, text):
        self._eventually(lambda: text in self.find("body").text, text)

    def imitate(self, width, scheme):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        media = {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", media)

    def complaints(self):
        return [it["message"] for it in self.driver.get_log("browser") if it["level"] != "INFO"]

    def _eventually(self, condition, what):
        def holds():
            with contextlib.suppress(WebDriverException):
                return condition()

        wait_until(holds, f"the page has {what!r}", 30)
