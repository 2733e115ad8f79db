"""ψ, φ and the functions of the mean and natural parameters."""
