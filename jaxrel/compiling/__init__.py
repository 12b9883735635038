"""Compiling as little as will do, side by side, and once: programs in pieces, kept on disk."""
