"""Each sketch's guarantee, sizing, update kernel and decoder. A family of files is a package."""
