"""deeptime's models out of the parts that a fit found."""
