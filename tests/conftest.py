"""A shell starts background jobs with Ctrl-C ignored, which would hang the tests that send it."""

import signal

if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
