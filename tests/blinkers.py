"""A plug-in file's source: a method under which a token sees only the last few."""

BLINKERS = """
from dataclasses import dataclass
from dope_bench import Region, Scaling, register_method

@register_method("blinkers")
@dataclass(frozen=True)
class Blinkers(Scaling):
    sight: int = 30

    def regions(self, train_length, target_length):
        return [Region(0, self.sight)]

    def candidates(self, train_length, target_length):
        return {"sight": [16, 64, 128]}
"""
