"""From monitors' daily readings to one series a county: layouts, rules, trends and averaging."""
