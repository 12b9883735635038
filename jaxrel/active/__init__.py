"""The parts of active learning: design, candidates, learning functions, stopping rules and loop."""
