"""One module for each format of mesh files. Each turns a file into a `RawMesh`."""
