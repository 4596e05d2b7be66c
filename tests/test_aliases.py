"""Every name that was released still imports, whichever module is imported first."""

import importlib
import operator
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from proxy.aliases import ALIASES
from proxy.config.settings import OriginSettings, Settings
from proxy.origin.protocol import ObjectRef
from proxy.origin.registry import Registry

# Each line has a released module, its public names, and the members of its classes. Only add to it.
LINES = Path(__file__).with_name("released_names.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES)}


def test_every_released_name_imports():
    missing = []
    for path, names in RELEASED.items():
        module = importlib.import_module(path)
        for name in names:
            try:
                operator.attrgetter(name)(module)
            except AttributeError:
                missing.append(f"{path}.{name}")
    assert missing == []


def test_only_released_modules_have_aliases():
    assert ALIASES.keys() <= RELEASED.keys()


def test_an_old_name_is_the_very_thing_that_the_new_one_is():
    from proxy.store.cards import Card

    from proxy.store import cards
    from proxy.store.small import records

    assert cards is records
    assert Card is records.SmallRecord is pickle.loads(b"cproxy.store.cards\nCard\n.")


@pytest.mark.parametrize(
    "statement",
    [
        "from proxy.server.lane import Lane",  # a module then, and a package now
        "from proxy.cache.prefetch import Errand",
        "import proxy.store.haul; proxy.store.haul.Haul()",
    ],
)
def test_an_old_path_works_as_a_programs_first_import(statement):
    subprocess.run([sys.executable, "-c", statement], check=True)


def test_a_name_that_never_was_does_not_import():
    with pytest.raises(ImportError):
        from proxy.store.cards import Deck  # noqa: F401
    with pytest.raises(ImportError):
        from proxy.server.lane import Road  # noqa: F401
    with pytest.raises(ImportError):
        importlib.import_module("proxy.store.deck")


async def test_a_registry_takes_its_released_arguments(scripted):
    scripted.create_bucket("data")
    scripted.put("data", "key", b"body")
    settings, names = Settings(origin=OriginSettings(url=scripted.url, region="us-east-1")), []
    registry = Registry(settings, "via", lambda origin, name: names.append(name) or origin)
    found = await registry.place_of("data").origin.head(ObjectRef("data", "key"))
    await registry.close()
    assert (names, found.attributes.size) == (["default"], 4)
