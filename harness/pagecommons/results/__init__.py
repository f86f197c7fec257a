"""A run's folder, the statistics of its samples, and the table that presents them."""
