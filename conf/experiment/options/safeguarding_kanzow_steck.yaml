selection: alternating
