# The image of least total variation that is consistent with the data.
objective: {kind: tv}
