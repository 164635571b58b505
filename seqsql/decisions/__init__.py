"""From the verdicts on goals and guardrails to what to do."""
