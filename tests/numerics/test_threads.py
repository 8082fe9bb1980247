"""Long calls and Ctrl-C."""

import _thread
import signal
import threading

import pytest

from deeptime_revip.numerics.threads import interruptible


def test_an_interrupt_does_not_wait_for_a_long_call():
    # A shell's background job starts with this signal ignored.
    released, previous = threading.Event(), signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        interruptible(lambda: (_thread.interrupt_main(), released.wait(60)))
    released.set()
    signal.signal(signal.SIGINT, previous)


def test_a_long_call_returns_or_raises_as_any_other():
    assert interruptible(lambda: 3) == 3
    with pytest.raises(ZeroDivisionError):
        interruptible(lambda: 1 / 0)
