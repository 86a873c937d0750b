"""`model="auto"`: several time scales, replies, rhythm, drift and newcomers, where they help."""
