"""Results as NetCDF files. docs/stored-results.md defines the format."""
