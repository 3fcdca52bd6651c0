"""The machine that rater runs on: its disk, its addresses, and the files that ship with rater."""
