"""The method protocol, and all that runs a method: compiling, slices, workers, derivatives."""
