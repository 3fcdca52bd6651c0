"""FreeSWITCH, through the Event Socket.

Bytes become events in `frames` and `events`, and events become legs in `tracker`, which asks `channels`
who pays. None of these does I/O. `switch` runs them on a `link`, and `recording` on a file.
"""
