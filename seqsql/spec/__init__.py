"""What the user asks for, validated. Knows no engine."""
