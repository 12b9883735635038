"""The algorithms: a file each, or a folder where the paper is long."""
