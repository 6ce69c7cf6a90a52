"""What a scanner does to ideal echoes: its faults, its receive chain and the form of its output."""
