"""Small tools that every layer uses: lazy attributes, and the limits of time and memory."""
