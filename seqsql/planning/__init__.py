"""Questions to ask before trusting a test: how long it will take, and how often it raises false alarms."""
