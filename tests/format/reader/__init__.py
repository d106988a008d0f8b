"""A reader and writer that follows docs/format.md, and knows nothing of the package."""
