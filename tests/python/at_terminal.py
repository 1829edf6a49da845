"""Runs a command on a terminal, and types an answer each time that it shows a prompt.

Usage: at_terminal.py COMMAND... with {"prompt", "answers"} on standard input. Prints the screen.
"""

import contextlib
import json
import os
import pty
import sys

script = json.load(sys.stdin)
child, terminal = pty.fork()
if child == 0:
    os.execv(sys.argv[1], sys.argv[1:])

screen = b""
typed = 0
# Linux reports the end of the child as an error on its terminal.
with contextlib.suppress(OSError):
    while chunk := os.read(terminal, 4096):
        screen += chunk
        if screen.count(script["prompt"].encode()) > typed:
            os.write(terminal, script["answers"][typed].encode() + b"\n")
            typed += 1
print(screen.decode())
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
