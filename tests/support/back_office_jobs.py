"""Jobs that the web server's back office can import in its own process."""

import os


async def tell_pid(office):
    return os.getpid()


async def die(office):
    os._exit(1)
