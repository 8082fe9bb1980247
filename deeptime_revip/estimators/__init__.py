"""Input checks, counting, connectivity, and deeptime's models out of solutions."""
