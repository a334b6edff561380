"""The napari plugin: a panel, a reader and sample data. Only `panel` and its parts import Qt."""
