"""FreeSWITCH, through the Event Socket.

Bytes become events in `frames` and `events`, and events become legs in `tracker`, which asks `routes` where a
channel leads and `payers` who pays. None of these does I/O. `switch` runs them on a `link`, and `recording`
on a file.
"""
