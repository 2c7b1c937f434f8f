"""Calling an agent of any library, and checking that it fits its environment."""
