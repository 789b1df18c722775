"""The named approximations and bounds of the source papers."""
