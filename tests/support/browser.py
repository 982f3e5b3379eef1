"""Someone at a browser. With CARAWAY_TEST_SCREENSHOTS, every page that they look over is saved to that folder."""

import os
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

AXE = Axe()


class Person:
    def __init__(self, browser, url, token=None, others=(), **options):
        self.page, self.problems = browser.new_context(base_url=url, **options).new_page(), []
        self.page.on("dialog", lambda dialog: self.problems.append(dialog.message))
        self.page.on("pageerror", self.problems.append)
        self.page.on(
            "console", lambda message: "Content Security" in message.text and self.problems.append(message.text)
        )
        self.page.on(
            "request",
            lambda request: (
                request.url.startswith((url, *others, "data:", "file:")) or self.problems.append(request.url)
            ),
        )
        self.scripts = options.get("java_script_enabled", True)
        if token:
            self.page.goto("/")
            self.sees("Sign in", "sign-in")
            if self.page.get_by_text("I have a token").count():
                self.click("I have a token")
            self.fill(Token=token)
            self.page.keyboard.press("Enter")
            self.page.get_by_text("Sign out").wait_for()

    def fill(self, within=None, **fields):
        for label, value in fields.items():
            field = (within or self.page).get_by_label(label.replace("_", " "), exact=True).locator("visible=true")
            field.select_option(value) if field.evaluate("field => field.tagName") == "SELECT" else field.fill(value)

    def click(self, name):
        self.page.locator("a, button, summary").get_by_text(name, exact=True).locator("visible=true").click()

    def sees(self, text, picture=None):
        expect(self.page.locator("main")).to_contain_text(text)
        assert not self.problems
        for width in (390, 1200) if picture else ():
            self.page.wait_for_load_state()
            self.page.set_viewport_size({"width": width, "height": 800})
            assert self.page.evaluate("document.documentElement.scrollWidth") <= width, picture
            if folder := os.environ.get("CARAWAY_TEST_SCREENSHOTS"):
                self.page.screenshot(path=Path(folder) / f"{picture}-{width}.png", full_page=True)
        if picture and self.scripts:
            found = AXE.run(self.page)
            assert found.violations_count == 0, f"{picture}: {found.generate_report()}"
