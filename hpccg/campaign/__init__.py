"""A study file to tasks, their store, and running them."""
