"""The hot array code of jaxrel. Internal: names here may change in any release."""
