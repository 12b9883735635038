"""First- and second-order reliability methods."""
