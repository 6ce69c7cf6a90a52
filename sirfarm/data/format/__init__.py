"""The layout of a store: arrays, chunks, shards and checksums."""
