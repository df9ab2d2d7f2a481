"""The sky and its noise: measured on tiles, and carried over the image as a surface that passes under diffuse light."""
