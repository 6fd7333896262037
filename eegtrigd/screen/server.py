"""Serves the page on loopback, to the one browser that knows the secret in its address.

The page asks for each frame over a WebSocket, so a page that has stood still finds no old frames
waiting. Commands are POSTs.
"""

import asyncio
import contextlib
import hmac
import re
import secrets
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Self, TypeVar

from aiohttp import WSMsgType, web

from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.screen.relay import Relay

_PAGE = Path(__file__).with_name("page")
_FILE_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_LOOPBACK = "127.0.0.1"
# The port is left open, since an ssh tunnel may have another one at its near end.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_MAX_REQUEST_BYTES = 32_768
_HEADERS = {
    # The page loads nothing from elsewhere, and no other page may put it in a frame.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

Result = TypeVar("Result")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class ScreenServer:
    """Serves the screen from a thread of its own, for the length of a `with` block."""

    def __init__(self, relay: Relay, pedal: str, port: int = 0) -> None:
        """Serve on that port, or on any free one. `pedal` is the name of a key in a browser."""
        self._relay, self._pedal, self._port = relay, pedal, port
        self._secret = secrets.token_urlsafe(24)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="screen", daemon=True)
        self._links: set[web.WebSocketResponse] = set()

    def __enter__(self) -> Self:
        app = web.Application(middlewares=[self._admit], client_max_size=_MAX_REQUEST_BYTES)
        app.router.add_get("/{secret}/frames", self._frames)
        app.router.add_post("/{secret}/disarm", self._disarm)
        app.router.add_post("/{secret}/command", self._command)
        app.router.add_get("/{secret}/{name:[a-z_.]*}", self._file)
        app.on_shutdown.append(self._close_links)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        self._loop.run_until_complete(self._runner.setup())
        try:
            self._loop.run_until_complete(web.TCPSite(self._runner, _LOOPBACK, self._port).start())
        except OSError as problem:
            self._close()
            raise EegtrigdError(
                f"The screen cannot use port {self._port}: {problem.strerror}. Choose another "
                "--port, or leave it out."
            ) from problem
        self.address = f"http://{_LOOPBACK}:{self._runner.addresses[0][1]}/{self._secret}/"
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._close()

    def _close(self) -> None:
        self._loop.run_until_complete(self._runner.cleanup())
        self._loop.close()

    async def _close_links(self, _: web.Application) -> None:
        await asyncio.gather(*(link.close() for link in self._links))

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse a request that lacks the secret, or that another site or name has led here."""
        host = request.headers.get("Host", "")
        origin = request.headers.get("Origin", f"http://{host}")
        secret = request.raw_path.lstrip("/").partition("/")[0].encode(errors="replace")
        is_own = _OWN_HOST.fullmatch(host) and origin == f"http://{host}"
        if not (is_own and hmac.compare_digest(secret, self._secret.encode())):
            raise web.HTTPForbidden(text="Open the address that `eegtrigd screen` printed.\n")
        if request.raw_path == f"/{self._secret}":  # the page's own links need the last slash
            raise web.HTTPFound(f"/{self._secret}/")
        return await handler(request)

    async def _file(self, request: web.Request) -> web.Response:
        path = _PAGE / (request.match_info["name"] or "index.html")
        if path.suffix not in _FILE_TYPES or not path.is_file():
            raise web.HTTPNotFound
        text = path.read_text("utf-8")
        return web.Response(text=text, content_type=_FILE_TYPES[path.suffix], headers=_HEADERS)

    async def _frames(self, request: web.Request) -> web.WebSocketResponse:
        link = web.WebSocketResponse(timeout=0.2, compress=False, max_msg_size=_MAX_REQUEST_BYTES)
        await link.prepare(request)
        self._links.add(link)
        settings = {"pedal": self._pedal, "is_practice": self._relay.rig is not None}
        with contextlib.suppress(ConnectionError, ValueError):  # the page has gone, or is not ours
            async for message in link:
                match message.json() if message.type is WSMsgType.TEXT else None:
                    case {"after": int(after), "results": results, "channels": channels}:
                        frame = await _in_a_thread(
                            self._relay.frame, after, with_results=results, with_channels=channels
                        )
                        await link.send_json(frame | settings)
                    case _:
                        break
        self._links.discard(link)
        return link

    async def _disarm(self, _: web.Request) -> web.Response:
        return await _reply_of(self._relay.disarm)

    async def _command(self, request: web.Request) -> web.Response:
        try:
            command = await request.json()
        except ValueError:
            command = None
        return await _reply_of(self._relay.command, command if isinstance(command, dict) else {})


async def _reply_of(command: Callable[..., object], *arguments: object) -> web.Response:
    """Run a command, and return the status that it gives or its refusal."""
    try:
        return web.json_response({"status": await _in_a_thread(command, *arguments)})
    except EegtrigdError as problem:
        code = 400 if isinstance(problem, ConfigError) else 409
        return web.json_response({"error": str(problem)}, status=code)


async def _in_a_thread(job: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Run a blocking job in a new thread. In a pool, a `disarm` could wait behind other jobs."""
    future: Future[Result] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(job(*arguments, **keywords))
        except Exception as problem:
            future.set_exception(problem)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)
