"""The active keys: all of them within a capacity, and a uniform sample past it."""
