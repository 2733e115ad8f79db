"""Rows on one device, or on a mesh."""
