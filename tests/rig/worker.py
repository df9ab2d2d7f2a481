"""Preloaded into a Dask worker: gives it those of two simulated cards that CUDA_VISIBLE_DEVICES leaves."""

import json
import os
from pathlib import Path

from distributed import WorkerPlugin

from tests.rig.install import installed
from tests.rig.machine import Card, Machine


class Report(WorkerPlugin):
    """After each task, writes the launches on each card into the folder $RIG_REPORTS."""

    def __init__(self, cards):
        self.cards = cards

    def transition(self, key, start, finish, **details):
        path = Path(os.environ["RIG_REPORTS"], f"{os.getpid()}.json")
        path.write_text(json.dumps([card.launches for card in self.cards]))


async def dask_setup(worker):
    cards = [Card(), Card()]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1").split(",")
    installed().plug_in(Machine([cards[int(number)] for number in visible], racing=False))
    await worker.plugin_add(Report(cards))
