"""Sequential importance sampling, on g and on subspace polynomial chaos."""
