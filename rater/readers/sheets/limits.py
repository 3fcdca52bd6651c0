"""How big a file, line and cell may be. Each is far above real use, and is checked before the work."""

MAX_FILE_BYTES = 64 * 2**30  # text is streamed, so this guards time and not memory
MAX_TEXT_BYTES = 64 * 2**20  # a file that is read whole, such as TOML
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_SHEET_CELLS = 50_000_000  # rows times columns: a worksheet is held as a full rectangle
# A workbook also gets no more than its size warrants: so much, and so much more for each of its bytes.
FREE_UNPACKED_BYTES, UNPACKED_PER_BYTE = 32 * 2**20, 200
FREE_TEXT_CHARS = 4_000_000
FREE_CELLS, CELLS_PER_BYTE = 1_000_000, 4
FREE_MEMORY_BYTES, MEMORY_PER_BYTE = 110 * 2**20, 200
MAX_LINE_CHARS = 4_000_000
MAX_CELL_CHARS = 1_000_000
MAX_CELL_LINES = 1_000  # past this, a quote counts as never closed
MAX_COLUMNS = 1_000
