"""HTTP itself: listening, parsing targets, writing responses, and limits on connections."""
