"""Mixtures: rows, then statistics, then starts, then fits."""
