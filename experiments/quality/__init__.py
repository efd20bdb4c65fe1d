"""The quality of the default methods, beside peers and published figures."""
