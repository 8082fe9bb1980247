"""The ways to solve a Newton system, and the choice among them."""
