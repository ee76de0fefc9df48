"""What every solver shares: statuses, results, the iteration driver, and arithmetic that suits the compiler."""
