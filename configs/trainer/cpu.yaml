threads: null  # torch's own choice, or a number
