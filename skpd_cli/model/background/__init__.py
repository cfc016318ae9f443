"""The diffuse background: a small Gaussian weight everywhere, beside the regions."""
