"""Reading files and data frames into a `RawTable` of cells, and writing frames to files."""
