"""A `cached_property` that workers can share.

The standard one may compute a value twice from Python 3.12 on. Before that, all instances of a
class share one lock, and a thread that holds it while it waits for a worker can wait for ever.
"""

import functools
import threading
from typing import TYPE_CHECKING, Any

_LOCKS: dict[tuple[int, str], Any] = {}  # of the values that are being computed

if TYPE_CHECKING:  # Type checkers know the standard one by its name.
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            known = vars(instance)
            key = id(instance), self.attrname
            with _LOCKS.setdefault(key, threading.RLock()):
                try:
                    if self.attrname not in known:
                        known[self.attrname] = self.func(instance)
                finally:
                    _LOCKS.pop(key, None)
            return known[self.attrname]


__all__ = ["cached_property"]
