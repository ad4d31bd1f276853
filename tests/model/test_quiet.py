import sys
import threading

from flowsheet.common.quiet import quiet


def test_overlapping_threads_leave_the_stream_as_it_was_and_others_are_heard(capsys):
    stream, entered, released = sys.stderr, threading.Event(), threading.Event()

    def solver():
        with quiet():
            print("chatter", file=sys.stderr)
            entered.set()
            released.wait(10)

    thread = threading.Thread(target=solver)
    with quiet():
        thread.start()
        entered.wait(10)
    print("news", file=sys.stderr)
    released.set()
    thread.join()
    assert sys.stderr is stream
    assert capsys.readouterr().err == "news\n"
