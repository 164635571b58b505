"""What is counted or looks wrong, and the warnings about it."""
