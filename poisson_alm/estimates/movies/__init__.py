"""Long movies and cubes: a local low-rank estimate, whose factors are denoised by networks."""
