"""One file from the package index that the user has set for pip or uv, without either program."""

import configparser
import html
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any
from urllib.parse import urldefrag, urljoin, urlsplit
from urllib.request import url2pathname

from dwigeom.datasets.downloads import TIMEOUT, download, explain, server

PYPI = "https://pypi.org/simple"


def download_release(project: str, target: Path) -> None:
    """Write to `target` the project's file of that name, from the first index that has it."""
    settings = _settings()
    options: dict[str, Any] = {"verify": settings.get("cert", True)}
    if proxy := settings.get("proxy"):
        options["proxies"] = {"http": proxy, "https": proxy}

    causes = []
    for page in _pages(project, settings):
        try:
            url = _link(page, target.name, options)
            if url.startswith("file:"):
                shutil.copyfile(_path(url), target)
            else:
                download(url, target, **options)
            return
        except (OSError, ValueError) as error:
            causes.append(str(error) if type(error) is ConnectionError else explain(page, error))
    raise ConnectionError("; ".join(causes) or "pip is set to use no index")


def _config_files() -> list[Path]:
    """List pip's configuration files, of which a later one overrides an earlier one."""
    chosen = os.environ.get("PIP_CONFIG_FILE")
    if chosen == os.devnull:
        return []
    home = Path.home()
    if sys.platform == "win32":
        name = "pip.ini"
        system = [Path(os.environ.get("PROGRAMDATA", "C:/ProgramData"), "pip")]
        user = [home / "pip", Path(os.environ.get("APPDATA", home), "pip")]
    else:
        name, mac = "pip.conf", "Library/Application Support/pip"
        shared = (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(os.pathsep)
        own = os.environ.get("XDG_CONFIG_HOME") or home / ".config"
        system = [*(Path(folder, "pip") for folder in shared), Path("/etc"), Path("/", mac)]
        user = [home / ".pip", Path(own, "pip"), home / mac]
    if chosen and Path(chosen).exists():  # it takes the place of the user's files
        return [*(folder / name for folder in [*system, Path(sys.prefix)]), Path(chosen)]
    return [folder / name for folder in [*system, *user, Path(sys.prefix)]]


def _settings() -> dict[str, str]:
    """Read pip's files, then uv's variables, then pip's, under the names of pip's options."""
    parser = configparser.RawConfigParser(strict=False)
    for file in _config_files():
        try:
            parser.read(file)
        except (configparser.Error, UnicodeError):  # its text may quote credentials
            raise ConnectionError(f"{file} is not a valid configuration file") from None

    sections = [name for name in ("global", "install", "download") if name in parser]
    found = [item for name in sections for item in parser.items(name)]
    found += [
        ("index-url", os.environ.get("UV_INDEX_URL", "")),
        ("index-url", re.sub(r"^[\w.-]+=", "", os.environ.get("UV_DEFAULT_INDEX", ""))),
        ("extra-index-url", os.environ.get("UV_EXTRA_INDEX_URL", "")),
    ]
    found += [(key[4:], value) for key, value in os.environ.items() if key.startswith("PIP_")]
    return {key.lower().replace("_", "-"): value for key, value in found if value}


def _pages(project: str, settings: dict[str, str]) -> list[str]:
    """List the pages and folders that may hold the project's files."""
    indexes = [settings.get("index-url", PYPI), *settings.get("extra-index-url", "").split()]
    if settings.get("no-index", "").lower() in ("1", "true", "yes", "on"):
        indexes = []
    pages = [f"{index.rstrip('/')}/{project}/" for index in indexes]
    return pages + settings.get("find-links", "").split()


def _link(page: str, name: str, options: dict[str, Any]) -> str:
    """Return the address of the file `name`, which a simple page (PEP 503) or a folder has."""
    import requests

    if page.startswith("file:") or "://" not in page:
        path = _path(page)
        if (path / name).is_file():
            return (path / name).as_uri()
        path = path / "index.html" if path.is_dir() else path
        text, base = path.read_text() if path.is_file() else "", path.as_uri()
    else:
        response = requests.get(page, headers={"Accept": "text/html"}, timeout=TIMEOUT, **options)
        response.raise_for_status()
        text, base = response.text, response.url

    for href in re.findall(r"""href\s*=\s*["']?([^"'\s>]+)""", text, re.IGNORECASE):
        link, index = urlsplit(urldefrag(urljoin(base, html.unescape(href))).url), urlsplit(page)
        if link.path.rpartition("/")[2] == name:
            # The index's credentials go to its own server, and to no other.
            same = (link.scheme, link.netloc) == (index.scheme, index.netloc.rpartition("@")[2])
            return (link._replace(netloc=index.netloc) if same else link).geturl()
    raise ConnectionError(f"{server(page)} does not list it")


def _path(address: str) -> Path:
    local = url2pathname(urlsplit(address).path) if address.startswith("file:") else address
    return Path(local).expanduser().absolute()
