"""`method="events"`: costs from the posts alone, where a user's control reads no other user."""
