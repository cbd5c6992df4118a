# As default, with one trace of each station: horizontals cost time and add little to an image.
components: one
