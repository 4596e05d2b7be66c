"""Work on many entries at once: listing, removing, pinning and recovering."""
