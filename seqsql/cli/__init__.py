"""The command line. It parses and calls, and holds no logic."""
