"""Error rates too low to count, by splitting. docs/rare.md has the method."""
