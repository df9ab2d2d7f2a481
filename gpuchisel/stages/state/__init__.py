"""What the stages share while they work on an image, and what each hands to the next."""
