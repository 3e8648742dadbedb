"""Private: build and read the container that users get."""
