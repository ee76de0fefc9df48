"""What every solver shares: statuses, results, the iteration driver, batching and derivative rules."""
