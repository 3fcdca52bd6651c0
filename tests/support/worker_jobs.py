"""Jobs that the web server's workers can import in their own processes."""

import os


async def tell_pid(runtime):
    return os.getpid()


async def die(runtime):
    os._exit(1)
