"""What files, the command and other libraries share on the host: flat rows, common shapes, and one way to solve."""
