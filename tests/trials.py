"""How a statistical test decides, so that all of them together seldom fail by chance.

A test takes a first look with few draws, and passes if nothing in it is suspicious. Otherwise it takes a second look,
with new draws and several times as many, and only that look can fail. The cheap first look can therefore be strict.
"""

import zlib

import numpy as np

FALSE_ALARMS = 1e-3  # the most that the chance may be of any false alarm in one run of the suite
MOST_TESTS = 500
# Each test divides these levels by the number of its comparisons.
SUSPICION, SHARE = 0.02, FALSE_ALARMS / MOST_TESTS
SECOND_EFFORT = 8


class Trial:
    """The random numbers, the sample sizes and the comparisons of one test."""

    def __init__(self, name, seed):
        self._seed, self._name = seed, zlib.crc32(name.encode())
        self._start(1)

    def _start(self, effort):
        self.effort = effort
        self.rng = np.random.default_rng([self._seed, self._name, effort])
        self.common_seed = self._seed * 100 + effort  # the same in all tests, so that they can share costly draws
        self.p_values = []  # (name, p) pairs
        self.conditions = []  # (name, whether it held) pairs

    def seed(self):
        """A new seed for code that does not take a generator."""
        return int(self.rng.integers(2**31))

    def size(self, n, power=1.0):
        """The number of draws, which is n at the first look. Two sizes that multiply share the effort by `power`."""
        return round(n * self.effort**power)

    def compare(self, name, p_values):
        """Record one p-value, or an array of them. Each is a comparison."""
        p_values = np.asarray(p_values, float)
        if not (p_values.size and np.all(p_values >= 0)):
            raise ValueError(f"{name} has no valid p-value: {p_values}")
        self.p_values += [(f"{name}{list(index) or ''}", float(p)) for index, p in np.ndenumerate(p_values)]

    def expect(self, name, held):
        """Record a condition that has no p-value, such as that a search finds the true tree.

        It must be one that the draws of a second look make all but certain.
        """
        self.conditions.append((name, bool(np.all(held))))

    def expect_rejection(self, name, p_values):
        """Record that p-values from a deliberate mistake must be small enough to fail a test."""
        self.expect(f"{name} is rejected", np.min(p_values) < SHARE / np.size(p_values))

    def _faults(self, level):
        if not (self.p_values or self.conditions):
            raise ValueError("A statistical test must make a comparison.")
        limit = level / max(len(self.p_values), 1)
        faults = [f"{name}: p = {p:.2g}, below {limit:.2g}" for name, p in self.p_values if p < limit]
        return faults + [f"not true: {name}" for name, held in self.conditions if not held]

    def is_suspicious(self):
        return bool(self._faults(SUSPICION))

    def start_second_look(self):
        self._start(SECOND_EFFORT)

    def faults(self):
        """What is wrong after the second look."""
        return self._faults(SHARE)

    def run(self, test):
        """The faults of `test(trial)`, after as many looks as it needs."""
        test(self)
        if not self.is_suspicious():
            return []
        self.start_second_look()
        test(self)
        return self.faults()
