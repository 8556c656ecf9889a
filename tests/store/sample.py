import multiprocessing

import pytest


def block(number):
    """Ten elements that no other number's block has."""
    return range(10 * number, 10 * number + 10)


def fill(index, keys):
    index.add_many(keys, map(block, keys))


def assert_holds(index, keys):
    assert list(index) == list(keys)
    assert index.query_many(map(block, keys), threshold=0.5) == [[(key, 1.0, 0.0)] for key in keys]
    index.check()


def in_child(function, *args, method="fork"):
    """Run a function in another process. A crash of the interpreter fails the test."""
    context = multiprocessing.get_context(method)
    ours, theirs = context.Pipe()
    child = context.Process(target=_reply, args=(theirs, function, *args))
    child.start()
    theirs.close()
    try:
        assert ours.poll(200), "the child hangs"
        failed, result = ours.recv()
    except EOFError:
        child.join()
        pytest.fail(f"the child died with status {child.exitcode}")
    finally:
        child.kill()
        child.join()
    if failed:
        raise result
    return result


def _reply(pipe, function, *args):
    try:
        pipe.send((False, function(*args)))
    except BaseException as error:
        pipe.send((True, error if isinstance(error, Exception) else AssertionError(repr(error))))
