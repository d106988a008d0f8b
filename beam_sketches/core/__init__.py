"""What all sketches share: the linear base class, codecs, hashing and the wire format."""
