"""The daily survival of nests that are checked now and then."""
