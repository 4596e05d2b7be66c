"""Every object under a prefix with its version, listed in parallel, as it is or as it was."""

from proxy.origin.inventory.errors import HistoryUnknownError, VersionsRefusedError
from proxy.origin.inventory.taking import find_version, take_inventory

__all__ = ["HistoryUnknownError", "VersionsRefusedError", "find_version", "take_inventory"]
