"""Work that is handed to an executor, with results that do not depend on it."""
