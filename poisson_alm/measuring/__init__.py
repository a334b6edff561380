"""The features that one plane's photons prove, and the fluxes of its labels."""
