"""What `find_feasible`, `max_margin` and `separate` share."""
