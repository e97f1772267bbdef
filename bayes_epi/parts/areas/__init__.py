"""Effects in many areas about an overall one, given evidence that is normal, with nothing of size areas × areas."""
