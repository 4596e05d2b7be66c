"""Bucket properties: how much a bucket's cached copies are trusted."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Properties:
    validate_warm_get: bool = False
    synchronize: bool = False
    min_matches: int = 1
    max_age: float = 0.0
    checksum_cold_get: bool = True
    checksum_warm_get: bool = False

    @property
    def validates(self) -> bool:
        return self.validate_warm_get or self.synchronize
