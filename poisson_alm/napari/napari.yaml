name: poisson_alm
display_name: Poisson ALM
categories: [Image Processing, Measurement]
contributions:
  commands:
    - id: poisson_alm.panel
      title: Denoise photon counts
      python_name: poisson_alm.napari.panel:Panel
    - id: poisson_alm.reader
      title: Read an image with its axes and pixel sizes
      python_name: poisson_alm.napari.reader:get_reader
    - id: poisson_alm.write_layer
      title: Save an image with its axes and pixel sizes
      python_name: poisson_alm.napari.writer:write_layer
    - id: poisson_alm.write_layers
      title: Save images as the channels of one
      python_name: poisson_alm.napari.writer:write_layers
    - {id: poisson_alm.cells, title: Cells, python_name: "poisson_alm.napari.reader:sample_cells"}
    - {id: poisson_alm.stack, title: Z-stack, python_name: "poisson_alm.napari.reader:sample_stack"}
    - {id: poisson_alm.movie, title: Movie, python_name: "poisson_alm.napari.reader:sample_movie"}
    - {id: poisson_alm.stars, title: Stars, python_name: "poisson_alm.napari.reader:sample_stars"}
  widgets:
    - {command: poisson_alm.panel, display_name: Denoise photon counts}
  readers:
    - command: poisson_alm.reader
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.fits", "*.fit", "*.fts", "*.fits.gz", "*.fit.gz",
        "*.fts.gz", "*.ftz", "*.fz", "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.npy",
        "*.png", "*.jpg", "*.jpeg", "*.bmp", "*.h5", "*.hdf5", "*.hdf", "*.nxs", "*.zarr",
        "*.dv", "*.r3d", "*.nd2", "*.czi", "*.lif", "*.ptu",
        "*.dcm", "*.dm3", "*.dm4", "*.emd", "*.hspy", "*.ims"
      ]
  writers:
    - command: poisson_alm.write_layer
      display_name: with axes and units
      layer_types: [image]
      filename_extensions: &written [.tif, .tiff, .ome.tif, .fits, .mrc, .h5, .zarr]
    - command: poisson_alm.write_layers
      display_name: as channels, with axes and units
      layer_types: ["image{2,32}"]
      filename_extensions: *written
  sample_data:
    - {command: poisson_alm.cells, key: cells, display_name: Dim cells}
    - {command: poisson_alm.stack, key: stack, display_name: A blurred confocal z-stack}
    - {command: poisson_alm.movie, key: movie, display_name: A camera's movie}
    - {command: poisson_alm.stars, key: stars, display_name: An X-ray star field}
