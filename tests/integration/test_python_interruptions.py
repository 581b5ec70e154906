"""The Python package under threads, signal handlers and callbacks, against real daemons."""

import asyncio
import contextlib
import errno
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import treekey
from control_proxy import ControlProxy
from hosts import PATIENCE


@pytest.fixture
def clients(paired):
    alice, bob = (treekey.Client(each.socket, PATIENCE) for each in paired)
    with alice, bob:
        yield alice, bob


def secrets_of(keys):
    return [(key.id, key.secret) for key in keys]


def ids_of(keys):
    return [key.id for key in keys]


@contextlib.contextmanager
def signal_handler(action):
    """Yields a function with which another thread has `action` run in a handler, and waits."""
    started = threading.Semaphore(0)

    def handle(*_):
        started.release()
        action()

    def interrupt():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        assert started.acquire(timeout=PATIENCE)

    before = signal.signal(signal.SIGUSR1, handle)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGUSR1, before)


def raising(error):
    def action(*_):
        raise error

    return action


def first(wanted, action, result=None):
    """A hook for ControlProxy that acts on the first frame of the wanted kind."""
    pending = [action]

    def hook(kind, _frame):
        if kind != wanted or not pending:
            return None
        pending.pop()()
        return result

    return hook


def test_threads_that_share_a_client_each_get_the_key_that_they_claimed(clients):
    alice, bob = clients
    made = alice.new_keys("bob", 120)
    with ThreadPoolExecutor(8) as threads:
        taken = list(threads.map(lambda key: bob.claim("alice", [key.id])[0], made))
    assert secrets_of(taken) == secrets_of(made)


def test_a_signal_handler_and_a_callback_may_call_the_client_during_a_call(paired, clients):
    made = clients[0].new_keys("bob", 3)
    taken = []

    def claim(key, **options):
        taken.extend(bob.claim("alice", [key.id], **options))

    with (
        signal_handler(lambda: claim(made[0])) as interrupt,
        ControlProxy(paired[1], on_reply=first("claim", interrupt)) as proxy,
        treekey.Client(proxy.socket, PATIENCE) as bob,
    ):
        claim(made[2], receive=lambda _: claim(made[1]))
    assert secrets_of(taken) == secrets_of(made)


async def coroutine(keys):
    pass


def generator(keys):
    yield


async def async_generator(keys):
    yield


@pytest.mark.filterwarnings("error")
def test_a_receiver_whose_body_would_not_run_is_refused_and_spends_nothing(clients):
    alice, bob = clients
    made = alice.new_keys("bob", 2)
    for lazy in coroutine, generator, async_generator:
        for receive in lazy, lambda keys, lazy=lazy: lazy(keys):
            with pytest.raises(treekey.InvalidError, match="async or a generator"):
                bob.claim("alice", ids_of(made), receive=receive)
    assert secrets_of(bob.claim("alice", ids_of(made))) == secrets_of(made)


def test_a_receiver_that_starts_a_task_has_received_the_keys(clients):
    alice, bob = clients
    ids = ids_of(alice.new_keys("bob"))

    async def claim():
        bob.claim("alice", ids, receive=lambda keys: asyncio.create_task(coroutine(keys)))

    asyncio.run(claim())
    with pytest.raises(treekey.UnknownKeyError):
        bob.claim("alice", ids)


def test_an_interrupt_before_the_daemon_has_the_acknowledgement_uses_nothing_up(paired, clients):
    alice, bob = clients
    made = alice.new_keys("bob", 3)
    with (
        signal_handler(raising(KeyboardInterrupt())) as interrupt,
        ControlProxy(paired[1], first("acknowledge", interrupt, ControlProxy.DROP)) as proxy,
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        treekey.Client(proxy.socket, PATIENCE).claim("alice", ids_of(made))
    assert not hasattr(caught.value, "keys")
    assert secrets_of(bob.claim("alice", ids_of(made))) == secrets_of(made)


def test_an_interrupt_after_the_daemon_has_erased_the_keys_carries_them(paired, clients):
    alice, bob = clients
    made = alice.new_keys("bob", 3)
    with (
        signal_handler(raising(KeyboardInterrupt())) as interrupt,
        ControlProxy(paired[1], on_reply=first("acknowledge", interrupt)) as proxy,
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        treekey.Client(proxy.socket, PATIENCE).claim("alice", ids_of(made))
    assert secrets_of(caught.value.keys) == secrets_of(made)
    with pytest.raises(treekey.UnknownKeyError):
        bob.claim("alice", ids_of(made))


def test_an_interrupt_does_not_release_keys_that_the_receiver_has_had(paired, clients):
    alice, bob = clients
    made, received = alice.new_keys("bob"), []
    with (
        signal_handler(raising(KeyboardInterrupt())) as interrupt,
        ControlProxy(paired[1], first("acknowledge", interrupt, ControlProxy.DROP)) as proxy,
        pytest.raises(KeyboardInterrupt),
    ):
        treekey.Client(proxy.socket, PATIENCE).claim("alice", ids_of(made), receive=received.extend)
    assert secrets_of(received) == secrets_of(made)
    with pytest.raises(treekey.UnknownKeyError):
        bob.claim("alice", ids_of(made))


def test_an_interrupt_during_the_release_uses_nothing_up(paired, clients):
    alice, bob = clients
    made = alice.new_keys("bob")
    with (
        signal_handler(raising(KeyboardInterrupt())) as interrupt,
        ControlProxy(paired[1], first("release", interrupt, ControlProxy.DROP)) as proxy,
        pytest.raises(KeyboardInterrupt),
    ):
        client = treekey.Client(proxy.socket, PATIENCE)
        client.claim("alice", ids_of(made), receive=raising(ValueError()))
    assert secrets_of(bob.claim("alice", ids_of(made))) == secrets_of(made)


def test_an_interrupted_order_carries_the_keys_that_were_made(paired, clients):
    requests = []

    # The client asks for the second key only after it has read the first.
    def one_key_a_request(_kind, request):
        request.new_keys.count = 1
        requests.append(request)
        if len(requests) == 2:
            interrupt()

    with (
        signal_handler(raising(KeyboardInterrupt())) as interrupt,
        ControlProxy(paired[0], one_key_a_request) as proxy,
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        treekey.Client(proxy.socket, PATIENCE).new_keys("bob", 2)
    made = caught.value.keys
    assert secrets_of(clients[1].claim("alice", ids_of(made))) == secrets_of(made)


@pytest.mark.parametrize("kind", ["watch", "get"])
def test_the_exceptions_of_a_signal_handler_reach_the_application(paired, kind):
    for error in [
        TimeoutError(),
        TimeoutError(errno.ETIMEDOUT, "the application's own"),
        BrokenPipeError(),
        treekey.UnreachableError("from another call"),
    ]:
        with (
            signal_handler(raising(error)) as interrupt,
            ControlProxy(paired[0], on_reply=first(kind, interrupt)) as proxy,
            treekey.Client(proxy.socket, PATIENCE) as client,
            pytest.raises(type(error)) as caught,
        ):
            next(client.watch()) if kind == "watch" else client.get()
        assert caught.value is error
