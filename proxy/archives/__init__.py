"""Members of tar and zip shards. `members.open_member` is the way in."""
