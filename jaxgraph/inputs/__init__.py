"""Private: reading and checking data. The only place where concrete values are inspected."""
