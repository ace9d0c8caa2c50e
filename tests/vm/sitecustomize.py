"""In the guest, has the host run bcc, which takes a minute under emulation.

It makes the same instructions on any kernel. The shipped unit does not pass the variable on, so
its daemon still compiles in the guest.
"""

import os
import sys
import time

if sys.orig_argv[-1].endswith("bcc_child.py") and "ELDP_TEST_SPOOL" in os.environ:
    name = f"{os.environ['ELDP_TEST_SPOOL']}/{os.getpid()}"
    with open(f"{name}.draft", "w") as job:
        job.write(sys.stdin.read())
    os.rename(f"{name}.draft", f"{name}.job")
    while os.path.exists(f"{name}.job"):
        time.sleep(0.2)
    with open(f"{name}.answer") as answer:
        status = int(answer.readline())
        print(answer.read(), file=sys.stderr if status else sys.stdout, flush=True)
    os._exit(status)
