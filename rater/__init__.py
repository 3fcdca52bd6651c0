"""Real-time call rating for Asterisk and FreeSWITCH."""
