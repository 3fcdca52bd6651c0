"""Reading users' files: spreadsheets, rate decks, usage records and TOML."""
