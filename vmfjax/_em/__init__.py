"""The engine: EM on plain arrays, the same on the host and under a trace."""
