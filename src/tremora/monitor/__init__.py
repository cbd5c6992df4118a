"""Scanning of continuous recordings and live feeds."""
