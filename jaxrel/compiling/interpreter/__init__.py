"""Running a piece in NumPy, where that takes less time than compiling it would."""
