"""From a point spread function (PSF) as users have it to a kernel on the image's pixels."""
