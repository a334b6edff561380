# One pass of the network, and the certificate: for long movies and for previews.
objective: {kind: learned, fast: true}
