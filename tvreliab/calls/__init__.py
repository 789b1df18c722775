"""The user's own Python functions: calling, caching, differencing and standing in for them."""
