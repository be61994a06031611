# Everything in this process.
cluster: null
