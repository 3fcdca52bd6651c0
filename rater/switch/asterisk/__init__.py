"""The Asterisk adapter: AMI events in, legs out, timers and FastAGI."""
