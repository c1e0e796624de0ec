"""Results as labelled data, and the file that stores them."""
