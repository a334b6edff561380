"""Point sources, found and fitted by maximum likelihood in a plane or a z-stack."""
