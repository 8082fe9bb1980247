"""Arrays, graphs and threads, for every other layer."""
