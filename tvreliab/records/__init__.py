"""Measured records, read from the files that people save.

`reading.read_record` takes a file through these steps:

1. From bytes to a `CellTable` of texts: `decoding` and `delimited` for text, `workbook` for xlsx.
2. From rows to named columns, without titles and footers: `layout`.
3. Which columns tell the time, and which one is the record: `roles` and `selection`.
4. From texts to the index and the values: `index`, `dates`, `numbers` and `missing`.

One rule holds throughout. Where a file could be read in two ways, the reader raises a `RecordError`
that names the option which settles it, because a silent misreading would reach the result.
"""
