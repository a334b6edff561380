site_name: poisson_alm
site_description: Poisson denoising with a certificate that the result does not contradict the photons
site_dir: out/site
use_directory_urls: false  # so that the pages open from a folder, without a server
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/docs_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
extra: {polyfills: [iframe-worker.js]}  # in place of one from another host
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members: false

nav:
  - Start: index.md
  - Tutorials:
      - A movie from a microscope: microscopy.md
      - An X-ray event list: astronomy.md
      - In PyTorch: torch.md
  - How to:
      - My result looks wrong: troubleshooting.md
      - Choose a preset: presets.md
      - Describe your detector: detectors.md
      - Denoise stacks and movies: stacks.md
      - Deconvolve: deconvolution.md
      - Measure spots and fluxes: measure.md
      - Get error bars: errors.md
      - Read previews and pages: reports.md
      - Run folders and clusters: folders.md
      - Use napari: napari.md
      - Train on your own images: learned.md
      - Use it from Python: api.md
  - Reference:
      - Terms: terms.md
      - File formats: files.md
      - Config keys: config.md
      - Python API: reference.md
      - Changelog: CHANGELOG.md
  - Background:
      - The method: method.md
      - The networks: networks.md
      - Benchmarks: benchmarks.md
      - The paper's results: paper.md
  - For contributors:
      - Contributing: CONTRIBUTING.md
      - A map of the code: code.md
