"""The page as HTML, in which every value is escaped, and the headers that confine it."""

import base64
import time
from hashlib import sha256
from importlib.resources import files

import jinja2
from jinja2.filters import do_filesizeformat

_FOLDER = files("proxy.server.status")
_STYLE = (_FOLDER / "page.css").read_text("utf-8")
_STYLE_HASH = base64.b64encode(sha256(_STYLE.encode()).digest()).decode()

HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

_environment = jinja2.Environment(
    autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_environment.filters.update(
    number="{:,}".format,
    size=lambda size: do_filesizeformat(size, binary=True) if size >= 1024 else f"{size:.0f} B",
    percent=lambda share: "\N{EN DASH}" if share is None else f"{share:.1%}",
    moment=lambda seconds: time.strftime("%b %d %H:%M:%S", time.gmtime(seconds)),
)
_template = _environment.from_string((_FOLDER / "page.html").read_text("utf-8"))


def render(**values: object) -> str:
    return _template.render(values, style=_STYLE, now=time.time())
