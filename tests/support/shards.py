"""Shards, made by the standard library."""

import io
import tarfile
import zipfile
from urllib.parse import quote


def tar_of(members, format=tarfile.PAX_FORMAT, mode="w"):
    """`members` is a dict of names and bytes, or a list of such pairs."""
    with tarfile.open(fileobj=(out := io.BytesIO()), mode=mode, format=format) as archive:
        for name, body in members.items() if isinstance(members, dict) else members:
            info = tarfile.TarInfo(name)
            info.size = len(body)
            archive.addfile(info, io.BytesIO(body))
    return out.getvalue()


def zip_of(members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, body in members.items():
            archive.writestr(zipfile.ZipInfo(name), body, method)
    return out.getvalue()


def members_of(tar):
    with tarfile.open(fileobj=io.BytesIO(tar), mode="r:") as archive:
        return {each.name: archive.extractfile(each).read() for each in archive}


def path(name):
    return f"archpath={quote(name, safe='')}"
