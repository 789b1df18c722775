"""Results as NetCDF files. docs/stored-results.md defines the format.

A file holds its result twice. The manifest is an exact description in JSON (`encoding`, `decoding`
and `schema`), and loading reads only that and the arrays that it points to. The presentation is
what xarray and ArviZ show (`presentation` and `netcdf_rules`). `netcdf` puts both into one file,
`seal` adds a checksum, and `atomic` writes it to the disk.
"""
