"""Switch adapters: bytes in, leg events out, and the few commands that we send back."""
