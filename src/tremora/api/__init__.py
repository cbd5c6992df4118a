"""The functions behind the commands; the package root exports the public ones."""
