"""Take from this process what some platforms lack."""

import ctypes
import os
import platform
import signal
import struct
import sys

FLOCK_CALL = {"x86_64": 73, "aarch64": 32}.get(platform.machine())
CAN_FAIL_LOCKS = sys.platform == "linux" and FLOCK_CALL is not None


def fail_locks(number):
    """Let every flock() of this process and its children fail with an errno, by seccomp."""
    load_call, jump_if_equal, give, fail, allow = 0x20, 0x15, 0x06, 0x50000, 0x7FFF0000
    steps = [
        (load_call, 0, 0, 0),
        (jump_if_equal, 0, 1, FLOCK_CALL),
        (give, 0, 0, fail | number),
        (give, 0, 0, allow),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    no_new_privileges, seccomp, by_filter = 38, 22, 2
    prctl = ctypes.CDLL(None).prctl
    assert prctl(no_new_privileges, 1, 0, 0, 0) == prctl(seccomp, by_filter, program, 0, 0) == 0


def hide_unix():
    """Remove what Windows lacks, once the libraries, which know their platform, are loaded."""
    import distributed  # noqa: F401
    import filelock  # noqa: F401

    for module in ("fcntl", "grp", "pwd", "resource"):
        sys.modules[module] = None
    del os.pwrite, os.killpg, signal.SIGHUP
