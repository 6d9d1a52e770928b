"""Files with a version and a checksum."""
