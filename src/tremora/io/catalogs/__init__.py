"""Catalogues, their formats, and bulletins."""
