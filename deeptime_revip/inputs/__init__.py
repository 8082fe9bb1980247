"""The user's input, read and checked once into typed values, and counted."""
