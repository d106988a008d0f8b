"""Short runnable pipelines to copy from. They are not installed with the package."""
