"""The optima of the inventory test beds, as `make optima` tabulates them."""
