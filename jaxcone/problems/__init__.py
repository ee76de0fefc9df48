"""The public calls, a file for each. What several of them share lies in the packages below."""
