"""AIStore's GetBatch: many objects in one archive, in the order that they were asked for."""
