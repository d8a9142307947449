"""The executor on threads. tests/cluster has it on Dask."""

import random
import threading
import time

import pytest

from jsct_gpu.execution import Executor, Work
from jsct_gpu.execution.workers import Threads
from tests.cli.running import PATIENCE, wait_until

NAMES = ["a", "b", "c"]


class Call(Work):
    def __init__(self, function):
        super().__init__("a call")
        self.function = function

    def run(self, device, following):
        return self.function(self, device)


def in_order(works):
    return Executor(NAMES, Threads(NAMES)).in_order(works)


@pytest.mark.parametrize("seed", range(5))
def test_values_come_in_order_whichever_workers_are_broken(seed):
    chance = random.Random(seed)
    broken, pauses = chance.sample(NAMES, chance.randrange(3)), [chance.random() / 100 for _ in range(20)]

    def number(index):
        def run(work, device):
            time.sleep(pauses[index])
            return index / (device not in broken)

        return Call(run)

    assert list(in_order(map(number, range(20)))) == list(range(20))


def test_work_that_fails_everywhere_raises_and_draws_little_more():
    drawn = []
    with pytest.raises(ZeroDivisionError):
        list(in_order(drawn.append(index) or Call(lambda *_: 1 / 0) for index in range(1000)))
    assert len(drawn) < 20


def test_a_source_that_waits_holds_up_nothing_and_its_error_comes_last():
    seen = threading.Event()

    def source():
        yield Call(lambda *_: "first")
        assert seen.wait(PATIENCE)
        yield Call(lambda *_: "second")
        raise OSError("the source broke")

    values = in_order(source())
    assert next(values) == "first"
    seen.set()
    assert next(values) == "second"
    with pytest.raises(OSError, match="the source broke"):
        next(values)


def test_closing_ends_what_still_runs():
    begun, ended = [], []

    def endless(work, device):
        begun.append(device)
        ended.append(wait_until(lambda: work.abandoned))
        return "ended"

    values = in_order([Call(lambda *_: wait_until(lambda: len(begun) == 2)), Call(endless), Call(endless)])
    next(values)
    values.close()
    assert ended == [True, True]
