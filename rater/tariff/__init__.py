"""The tariff language, its compiler and the compiled file."""
