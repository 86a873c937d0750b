"""The loop of real nudges: plan a trial, measure the effect, allocate, and go on measuring."""
