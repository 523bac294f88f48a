"""Any LAMMPS script as a model. `model` and `engine` run in the caller, all else in a child."""
