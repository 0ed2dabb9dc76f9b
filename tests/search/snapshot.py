"""Putting a graph of objects back as it was, in place: compiled code holds the addresses of its arrays."""

import copy
import itertools
from collections import deque
from enum import Enum
from random import Random
from types import GeneratorType

import numpy as np

from controller_service.laws.mpc.lp import Lp
from controller_service.laws.mpc.qp import Qp
from surgeline_core.config.validated import Config
from surgeline_core.schema.section import Section
from surgeline_core.tags import Tag

OWN_PACKAGES = ("controller_service", "plant_emulator", "surgeline", "tests.search")
CONSTANT = (int, float, str, type, Enum, Config, Section, Tag)
Tee = type(itertools.tee(())[0])


def _slots(item):
    return [name for kind in type(item).__mro__ for name in getattr(kind, "__slots__", ()) if hasattr(item, name)]


class Snapshot:
    def __init__(self, root):
        self._sequences, self._tables, self._arrays, self._attributes = [], [], [], []
        self._randoms, self._streams, self._solvers = [], [], []
        seen, waiting = {}, [root]
        while waiting:
            item = waiting.pop()
            if id(item) not in seen and not isinstance(item, CONSTANT):
                seen[id(item)] = item
                waiting += self._save(item)

    def _save(self, item):
        """Returns what the item refers to."""
        if isinstance(item, list | deque):
            self._sequences.append((item, list(item)))
            return item
        if isinstance(item, dict | set):
            self._tables.append((item, item.copy()))
            return item.values() if isinstance(item, dict) else ()
        if isinstance(item, tuple):
            return item
        if isinstance(item, memoryview):
            return [np.asarray(item)]
        if isinstance(item, np.ndarray) and item.flags.writeable:
            self._arrays.append((item, item.copy()))
        elif isinstance(item, Random):
            self._randoms.append((item, item.getstate()))
        elif type(item).__module__.startswith(OWN_PACKAGES):
            return self._save_object(item)
        return ()

    def _save_object(self, item):
        if isinstance(item, Lp | Qp):
            self._solvers.append(item)
        attributes = getattr(item, "__dict__", {})
        for name in (*attributes, *_slots(item)):
            value = getattr(item, name)
            if isinstance(value, GeneratorType | Tee):  # a generator cannot be copied, but a tee of it can
                stream, kept = itertools.tee(value)
                setattr(item, name, stream)
                self._streams.append((item, name, kept))
        slots = [(item, name, getattr(item, name)) for name in _slots(item)]
        self._attributes += slots
        return [attributes, *(value for _, _, value in slots)]

    def restore(self):
        for item, saved in self._sequences:
            item.clear()
            item.extend(saved)
        for item, saved in self._tables:
            item.clear()
            item.update(saved)
        for item, saved in self._arrays:
            item[...] = saved
        for item, name, saved in self._attributes:
            object.__setattr__(item, name, saved)
        for item, saved in self._randoms:
            item.setstate(saved)
        for item, name, saved in self._streams:
            setattr(item, name, copy.copy(saved))
        for solver in self._solvers:  # a warm start lives outside Python, so every sequence begins without one
            solver.reset()
