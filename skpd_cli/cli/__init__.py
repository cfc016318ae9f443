"""The commands: each parses its options, calls one pipeline function and prints."""
