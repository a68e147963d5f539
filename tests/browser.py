"""Opens a page in headless Chromium, and tells what happened, through its DevTools pipe."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import pytest

BROWSER = shutil.which(os.environ.get("EPIFEM_BROWSER", "chromium"))
needs_browser = pytest.mark.skipif(not BROWSER, reason="there is no chromium or EPIFEM_BROWSER")

_FLAGS = [
    *("--headless", "--disable-gpu", "--no-first-run", "--disable-dev-shm-usage", "--disable-quic"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe"),
    *["--no-sandbox"] * (os.geteuid() == 0),
]
_COMPLAINTS = (
    "Log.entryAdded",
    "Runtime.consoleAPICalled",
    "Runtime.exceptionThrown",
    "Page.javascriptDialogOpening",
)


@dataclass
class Visit:
    """What the console said, what was fetched besides the page, and the answer to a question."""

    complaints: list
    requests: list
    answer: object


def visit(pages, question):
    """A Visit for each file. `question` is JavaScript."""
    # Chromium reads the pipe on descriptor 3, and writes it on 4.
    shell = ["sh", "-c", 'exec timeout 120 "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
    with TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        arguments = [*shell, BROWSER, *_FLAGS, f"--user-data-dir={profile}"]
        with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            return [_Tab(process).visit(page.as_uri(), question) for page in pages]


class _Tab:
    def __init__(self, process):
        self._process, self._events, self._session = process, [], {}
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **target)

    def visit(self, url, question):
        for domain in ("Log", "Network", "Page", "Runtime"):
            self._call(f"{domain}.enable")
        self._call("Page.navigate", url=url)
        loaded = "new Promise(done => document.readyState == 'complete' ? done() : onload = done)"
        self._call("Runtime.evaluate", expression=loaded, awaitPromise=True)
        answer = self._call("Runtime.evaluate", expression=question, returnByValue=True)
        sent = (e for e in self._events if e["method"] == "Network.requestWillBeSent")
        fetched = (event["params"]["request"]["url"] for event in sent)
        return Visit(
            [event for event in self._events if event["method"] in _COMPLAINTS],
            [other for other in fetched if other != url and not other.startswith("data:")],
            answer["result"].get("value"),
        )

    def _call(self, method, **parameters):
        message = {"id": 1, "method": method, "params": parameters} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while "id" not in (reply := self._read()):
            self._events.append(reply)
            assert reply["method"] != "Page.javascriptDialogOpening", "a script opened a dialog"
        return reply["result"]

    def _read(self):
        message = bytearray()
        while waiting := self._process.stdout.peek():
            end = waiting.find(b"\0")
            message += self._process.stdout.read(end + 1 or len(waiting))
            if end >= 0:
                return json.loads(message[:-1])
        pytest.fail("Chromium ended without answering")
