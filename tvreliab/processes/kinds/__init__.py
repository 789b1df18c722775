"""One file for each kind of process. Only the declarations in `declare/` import from here."""
